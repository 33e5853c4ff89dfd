/* larder-fcgi: the cache's FastCGI application. */
#include <stdio.h>
#include <stdlib.h>

#include "auth/auth.h"
#include "log.h"
#include "pool.h"
#include "program.h"
#include "router.h"
#include "server.h"
#include "settings/settings.h"
#include "store/upkeep/store.h"
#include "usage.h"

static const char usage[] =
    "usage: larder-fcgi [--config FILE]\n"
    "       larder-fcgi --routes\n"
    "\n"
    "Serves the Larder build cache over FastCGI, on a socket that it is given:\n"
    "\n"
    "  spawn-fcgi -n -s /run/larder/fcgi.sock -- /usr/bin/larder-fcgi\n"
    "  systemctl start larder-fcgi.socket\n"
    "\n"
    "To try it behind nginx with nothing to set up, run larder-stack.\n"
    "--routes lists each route with its methods, access and protocol.\n";

int
main(int argc, char **argv)
{
	char **args = program_arguments(argv, usage);

	if (program_flag(args, "--routes")) {
		router_print(stdout);
		return EXIT_SUCCESS;
	}
	if (*args != NULL)
		program_usage_error("unexpected argument %s", *args);

	program_start_service(true);
	int listener = pool_find_listener();
	if (listener == -1) {
		fprintf(stderr, "larder-fcgi: there is no socket to listen on.\n\n%s", usage);
		return EXIT_USAGE;
	}

	/* What can stop start-up does so here, once. No database stays open across the fork. */
	store_open();
	const char *refusal = store_check(true);
	if (refusal != NULL)
		log_fatal("%s", refusal);
	auth_start();
	router_start();
	store_prepare_fork();
	log_info("started, version %s: storage in %s, %s%s", PACKAGE_VERSION, settings.storage_dir,
	    settings.s3_bucket != NULL ? "bucket " : "no bucket",
	    settings.s3_bucket != NULL ? settings.s3_bucket : "");

	if (pool_fork(listener)) {
		usage_start();
		server_run(listener, router_serve);
		usage_stop();
		store_close();
	} else {
		log_info("stopped");
	}
	return EXIT_SUCCESS;
}
