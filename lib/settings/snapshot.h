/*
 * What the settings file, and the files of secrets and certificates, held at one moment. A snapshot
 * has hashes in place of values, and any process can compare it with the files as they are now.
 */
#ifndef LARDER_SETTINGS_SNAPSHOT_H
#define LARDER_SETTINGS_SNAPSHOT_H

#include "base/json.h"

/* Of the files that this process's settings came from. */
json_object *snapshot_take(void);

/* The settings file, which need not exist. */
const char *snapshot_path(json_object *snapshot);

/* Appends the names of the settings that have changed since, with commas between. */
void snapshot_compare(json_object *snapshot, struct buf *names);

#endif
