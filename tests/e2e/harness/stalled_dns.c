/* Preloaded: a look-up of a name under .invalid stalls for a minute, and then fails. */
#define _GNU_SOURCE /* NOLINT */

#include <dlfcn.h>
#include <netdb.h>
#include <string.h>
#include <unistd.h>

int
getaddrinfo(
    const char *name, const char *service, const struct addrinfo *hints, struct addrinfo **found)
{
	__typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");

	if (name == NULL || strstr(name, ".invalid") == NULL)
		return real(name, service, hints, found);
	sleep(60);
	return EAI_AGAIN;
}
