/* Working off one direction of the queue on S3_CONCURRENCY threads. */
#ifndef LARDER_LANES_H
#define LARDER_LANES_H

#include "job.h"
#include "store/index/queue.h"

/* Carries out one transfer and takes it off the queue. Sets `*bytes` to what it moved. */
typedef enum result transfer_fn(const struct transfer *transfer, int64_t *bytes);

/*
 * Runs until nothing is due, or until so many have failed in a row that S3 must be down. A transfer
 * that fails is postponed, never dropped.
 */
enum result lanes_run(struct job *job, enum direction direction, transfer_fn *carry_out);

bool lanes_have_work(enum direction direction);

#endif
