/* Working off one direction of the queue on S3_CONCURRENCY threads. */
#ifndef LARDER_RUNNER_H
#define LARDER_RUNNER_H

#include "store/index/transfers.h"

/* Carries out one transfer and takes it off the queue. Sets `*bytes` to what it moved. */
typedef enum result transfer_fn(const struct transfer *transfer, int64_t *bytes);

/*
 * Runs until nothing is due, or until so many have failed in a row that S3 must be down. A transfer
 * that fails is postponed, never dropped.
 */
enum result runner_run(
    enum direction direction, transfer_fn *carry_out, bool is_once, progress_fn *go_on);

bool runner_has_work(enum direction direction);

#endif
