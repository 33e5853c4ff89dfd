#include "kept.h"

#include <pthread.h>
#include <sys/socket.h>

#include <fastcgi.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static LIST_HEAD(, kept) all;
static bool is_stopping;

/*
 * nginx closes an idle connection on which anything arrives. If it has just sent a request, it
 * takes this for the start of the reply, where an empty error message means nothing.
 */
static void
dismiss(const struct kept *kept)
{
	static const FCGI_Header nothing = { FCGI_VERSION_1, FCGI_STDERR, .requestIdB0 = 1 };

	send(kept->fd, &nothing, sizeof(nothing), MSG_DONTWAIT | MSG_NOSIGNAL);
}

void
kept_begin(struct kept *kept, int fd)
{
	pthread_mutex_lock(&mutex);
	kept->fd = fd;
	kept->is_listed = true;
	LIST_INSERT_HEAD(&all, kept, link);
	if (is_stopping)
		dismiss(kept);
	pthread_mutex_unlock(&mutex);
}

void
kept_end(struct kept *kept)
{
	pthread_mutex_lock(&mutex);
	if (kept->is_listed)
		LIST_REMOVE(kept, link);
	kept->is_listed = false;
	pthread_mutex_unlock(&mutex);
}

void
kept_dismiss_all(void)
{
	pthread_mutex_lock(&mutex);
	is_stopping = true;
	for (const struct kept *kept = LIST_FIRST(&all); kept != NULL; kept = LIST_NEXT(kept, link))
		dismiss(kept);
	pthread_mutex_unlock(&mutex);
}
