/*
 * Which of a node's services are running, since when, and with which settings. A service holds a
 * lock for as long as it runs, so one that was killed does not count. All of this needs node_open.
 */
#ifndef LARDER_SERVICE_H
#define LARDER_SERVICE_H

#include "base/buf.h"

enum service { SERVICE_POOL, SERVICE_WORKER, SERVICE_COUNT };

struct service_state {
	bool is_running;
	int64_t started_at;
	struct buf settings_path; /* the file that it read, or would have */
	struct buf changed;       /* the settings that have changed there since */
};

/* "larder-fcgi" or "larder-worker". */
const char *service_name(enum service service);

/* This process, and those that it forks, are the service from now on, with the loaded settings. */
void service_announce(enum service service);

bool service_is_running(enum service service);

/* 0 if it is not running, or the time is not known. */
int64_t service_started_at(enum service service);

struct service_state service_examine(enum service service);
void service_state_free(struct service_state *state);

/* Cron can stand in for the worker. The time is 0 if it never has. */
void service_note_cron_run(void);
int64_t service_last_cron_run(void);

#endif
