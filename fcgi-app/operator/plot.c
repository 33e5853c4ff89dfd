/* The last day's hit rate and traffic, as inline SVG. Colours are left to the page's classes. */
#include "operator/sections.h"

#include <string.h>

#define HEIGHT 120
#define STEP_PERCENT (100.0 / HISTORY_STEPS)

/* `scale` labels the bottom, the middle and the top. */
static void
begin(struct page *page, const char *title, const char *const scale[3])
{
	page_add(page, "<svg class=plot role=img aria-label='%s' height=%d>", title, HEIGHT);
	for (int i = 0; i < 3; i++) {
		int y = HEIGHT - i * HEIGHT / 2;

		page_add(page,
		    "<line class=grid x2=100%% y1=%d y2=%d /><text x=-6 y=%d text-anchor=end>%s</text>",
		    y, y, y + 4, scale[i]);
	}
	page_add(page,
	    "<g transform='translate(0 %d)'><text>24 h ago</text>"
	    "<text x=50%% text-anchor=middle>12 h ago</text><text x=100%% text-anchor=end>now</text></g>",
	    HEIGHT + 18);
}

/* From and to are fractions of the height. The amount shows when the pointer is over the bar. */
static void
bar(struct page *page, const char *class, int step, double from, double to, struct phrase amount)
{
	if (to > from)
		page_add(page,
		    "<rect class=%s x=%.2f%% y=%.1f width=%.2f%% height=%.1f><title>%s %s</title></rect>",
		    class, step * STEP_PERCENT, HEIGHT * (1 - to), 0.88 * STEP_PERCENT,
		    HEIGHT * (to - from), amount.text, class);
}

static void
plot_hit_rate(struct page *page, const struct traffic steps[HISTORY_STEPS])
{
	begin(page, "Hit rate", (const char *[]){ "0%", "50%", "100%" });
	for (int i = 0; i < HISTORY_STEPS; i++) {
		double rate = traffic_hit_rate(steps[i]) / 100;

		if (rate >= 0) {
			bar(page, "hits", i, 0, rate, phrase_count(steps[i].hits));
			bar(page, "misses", i, rate, 1, phrase_count(steps[i].misses));
		}
	}
	page_add(page, "</svg>");
}

/* A power of two, which needs no decimal: "512 MiB". */
static struct phrase
phrase_scale(int64_t bytes)
{
	struct phrase phrase = phrase_size(bytes);
	char *point = strchr(phrase.text, '.');

	memmove(point, point + 2, strlen(point + 2) + 1);
	return phrase;
}

static void
plot_bytes(struct page *page, const struct traffic steps[HISTORY_STEPS])
{
	int64_t top = 2 * KiB;

	for (int i = 0; i < HISTORY_STEPS; i++)
		while (top < steps[i].bytes_sent + steps[i].bytes_received)
			top *= 2;

	struct phrase middle = phrase_scale(top / 2), most = phrase_scale(top);
	begin(page, "Traffic", (const char *[]){ "0", middle.text, most.text });
	for (int i = 0; i < HISTORY_STEPS; i++) {
		double sent = (double)steps[i].bytes_sent / (double)top;
		double received = (double)steps[i].bytes_received / (double)top;

		bar(page, "sent", i, 0, sent, phrase_size(steps[i].bytes_sent));
		bar(page, "received", i, sent, sent + received,
		    phrase_size(steps[i].bytes_received));
	}
	page_add(page, "</svg>");
}

static void
write_total(struct page *page, const char *class, int64_t bytes)
{
	page_add(page,
	    "<span class=figure><b class=big>%s</b> <span class=%s>&#9632;</span> %s</span> ",
	    phrase_size(bytes).text, class, class);
}

void
section_day(struct page *page)
{
	struct traffic steps[HISTORY_STEPS], day = metrics_history_of(page->project, steps);

	page_section(page, "hits", "", "Hit rate", "last day, by hour");
	page_add(page, "<b class=big>%s</b> <span class='figure dim'>%s, %s</span>",
	    phrase_rate(day).text, phrase_things(day.hits, "hit", "hits").text,
	    phrase_things(day.misses, "miss", "misses").text);
	plot_hit_rate(page, steps);
	page_add(page, "</section>");

	page_section(page, "traffic", "", "Traffic", "last day, by hour");
	write_total(page, "sent", day.bytes_sent);
	write_total(page, "received", day.bytes_received);
	plot_bytes(page, steps);
	page_add(page, "</section>");
}
