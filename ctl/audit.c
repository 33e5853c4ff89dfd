/* Saying who has removed something, to the system's log and to the other nodes. */
#include "ctl.h"

#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <syslog.h>
#include <unistd.h>

#include "base/text.h"
#include "log.h"
#include "settings/settings.h"
#include "store/disk/seal.h"

const char *
ctl_operator(void)
{
	static char who[WRITER_SIZE];

	if (who[0] == '\0') {
		const struct passwd *user = getpwuid(getuid());
		struct buf name = { 0 };

		percent_encode(&name,
		    getenv("SUDO_USER")
		        ?: user != NULL ? user->pw_name
		                        : "unknown",
		    "@");
		text_format(who, sizeof(who), "user:%s", buf_text(&name));
		buf_free(&name);
	}
	return who;
}

/* Whatever LOG_TARGET says, since a terminal keeps no record. */
void
ctl_audit(const char *format, ...)
{
	struct buf text = { 0 };
	va_list args;

	va_start(args, format);
	buf_vprintf(&text, format, args);
	va_end(args);
	syslog(LOG_DAEMON | LOG_NOTICE, "%s %s", ctl_operator(), text.data);
	buf_free(&text);
}

void
ctl_report_announcement(enum result result)
{
	if (result != R_DONE)
		log_error("the other nodes have not been told yet; larder-fcgi will go on trying");
	else if (settings.cluster_sync_interval > 0)
		printf("the other nodes will hear within %s\n",
		    phrase_duration(settings.cluster_sync_interval).text);
}
