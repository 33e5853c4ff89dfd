/* Answering a request, once. Headers come first. A reply to HEAD leaves its body out by itself. */
#ifndef LARDER_REPLY_H
#define LARDER_REPLY_H

#include "request.h"
#include "spool.h"

#define TYPE_BYTES "application/octet-stream"
#define TYPE_JSON "application/json"

/* A value that holds a control character is left out. */
void reply_header(struct request *req, const char *name, const char *value);

void reply_empty(struct request *req, int status);
void reply_bytes(struct request *req, int status, const char *type, const void *body, size_t size);

void reply_spool(struct request *req, int status, const char *type, struct spool *body);

/* Frees `body`. */
void reply_json(struct request *req, int status, json_object *body);

/* In the protocol's own way, dropping the headers so far. `message` must outlast the request. */
void reply_error(struct request *req, int status, const char *message);

/* The usual way, for a protocol that has only changed the status. */
void reply_message(struct request *req, int status, const char *message);

/* For a protocol that answers after all: no refusal is logged or counted. */
void reply_withdraw_refusal(struct request *req);

/* The one place where a result of the store becomes a status. */
void reply_fault(struct request *req, enum result result);

/* `status` if the store has it now, and otherwise the fault. */
void reply_stored(struct request *req, enum result result, int status);

/* A 404 that counts as a miss. */
void reply_miss(struct request *req);

/*
 * A reply in pieces: reply_write is a sink_fn. Nothing is sent before the first piece, so until
 * then reply_error can still take its place. A `size` of -1 is unknown, and needs reply_end. One
 * that is left unfinished is broken off, which the client sees.
 */
void reply_begin(struct request *req, int status, const char *type, int64_t size);
bool reply_write(void *req, const void *data, size_t size);
void reply_end(struct request *req);
bool reply_has_begun(const struct request *req);

/* Two pieces of a reply of unknown size, in one system call. */
bool reply_write_both(struct request *req, struct iovec first, struct iovec second, bool is_last);

/* For a front server that will finish the reply: just the headers. `status` is for the record. */
void reply_hand_over(struct request *req, int status, int64_t size);

/* Logs the request, and frees what it holds. */
void reply_finish(struct request *req);

#endif
