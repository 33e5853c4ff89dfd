/* larder-fcgi: the cache's FastCGI application. */
#include <stdio.h>
#include <stdlib.h>

#include "auth/auth.h"
#include "auth/jwt.h"
#include "log.h"
#include "pool.h"
#include "program.h"
#include "reload.h"
#include "router.h"
#include "server.h"
#include "settings/public_keys.h"
#include "settings/settings.h"
#include "store/upkeep/cluster.h"
#include "store/upkeep/store.h"
#include "usage.h"

static const char usage[] =
    "usage: larder-fcgi [--config FILE] [--check]\n"
    "       larder-fcgi --routes\n"
    "\n"
    "Serves the Larder build cache over FastCGI, on a socket that it is given:\n"
    "\n"
    "  spawn-fcgi -n -s /run/larder/fcgi.sock -- /usr/bin/larder-fcgi\n"
    "  systemctl start larder-fcgi.socket\n"
    "\n"
    "To try it behind nginx with nothing to set up, run larder-stack.\n"
    "--check says whether it could start with the settings. SIGUSR2 reloads them.\n"
    "--routes lists each route with its methods, access and protocol.\n";

/* Safe beside a pool that is running. */
static int
check(void)
{
	reload_check_settings();
	if (!jwt_start())
		log_fatal(PUBLIC_KEYS_RULE);

	const char *refusal = store_check_ahead();
	if (refusal != NULL)
		log_fatal("%s", refusal);
	return EXIT_SUCCESS;
}

int
main(int argc, char **argv)
{
	reload_prepare(argv);

	char **args = program_arguments(argv, usage);
	bool is_check = program_flag(args, "--check");

	if (program_flag(args, "--routes")) {
		router_print(stdout);
		return EXIT_SUCCESS;
	}
	if (*args != NULL)
		program_usage_error("unexpected argument %s", *args);
	if (is_check)
		return check();

	program_start_service(true);
	int listener = pool_find_listener();
	if (listener == -1) {
		fprintf(stderr, "larder-fcgi: there is no socket to listen on.\n\n%s", usage);
		return EXIT_USAGE;
	}

	pool_inherit();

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
		cluster_catch_up();
		usage_start();
		server_run(listener, router_serve);
		usage_stop();
		store_close();
	} else {
		log_info("stopped");
	}
	return EXIT_SUCCESS;
}
