/* Times and durations are milliseconds unless their name says otherwise. */
#ifndef LARDER_CLOCK_H
#define LARDER_CLOCK_H

#include "base/base.h"

#include <time.h>

#define SECONDS INT64_C(1000)
#define MINUTES (60 * SECONDS)
#define HOURS (60 * MINUTES)
#define DAYS (24 * HOURS)

/* Since 1970. It may jump, so it is only for what must outlast a reboot. */
int64_t clock_wall(void);
int64_t clock_wall_ns(void);

/* Since boot, and the same in every process: for deadlines and lifetimes. */
int64_t clock_steady(void);
int64_t clock_steady_us(void);

/*
 * A clock of this process alone, which stands still while it is stopped (SIGSTOP, a paused
 * container): for time-outs that blame somebody else. It takes any gap of more than CLOCK_GAP
 * between two readings for a stop, so whoever waits on it must read it more often than that.
 */
#define CLOCK_GAP 500
int64_t clock_running(void);

/* For a timed wait on CLOCK_MONOTONIC. */
struct timespec clock_monotonic_after(int64_t ms);

/* Names the boot that clock_steady counts from. */
const char *clock_boot_id(void);

void clock_sleep(int64_t ms);

#endif
