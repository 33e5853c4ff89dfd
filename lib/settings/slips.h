/* Settings that are valid, but surely not what was meant. None of them stops start-up. */
#ifndef LARDER_SETTINGS_SLIPS_H
#define LARDER_SETTINGS_SLIPS_H

#include "base/base.h"

/* Neither text starts with a capital of its own or ends in a full stop. */
typedef void slip_fn(void *arg, const char *slip, const char *advice);

/* Reports each slip in the settings that are loaded. */
void slips_find(slip_fn *report, void *arg);

#endif
