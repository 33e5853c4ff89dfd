/* The plots of the status page, as inline SVG. Colours are left to the page's classes. */
#ifndef LARDER_PLOT_H
#define LARDER_PLOT_H

#include "base/buf.h"
#include "metrics.h"

void plot_hit_rate(struct buf *html, const struct traffic steps[HISTORY_STEPS]);
void plot_bytes(struct buf *html, const struct traffic steps[HISTORY_STEPS]);

#endif
