#include "operator/plot.h"

#include "base/text.h"

#define LEFT 64
#define TOP 10
#define STEP_WIDTH 5
#define WIDTH (HISTORY_STEPS * STEP_WIDTH)
#define HEIGHT 130

/* `scale` labels the bottom, the middle and the top. */
static void
begin(struct buf *html, const char *title, const char *const scale[3])
{
	static const char *const times[] = { "24 h ago", "18 h", "12 h", "6 h", "now" };

	buf_printf(html, "<svg role=img aria-label='%s' viewBox='0 0 %d %d'>", title,
	    LEFT + WIDTH + 16, TOP + HEIGHT + 22);
	for (int i = 0; i < 3; i++) {
		int y = TOP + HEIGHT - i * HEIGHT / 2;

		buf_printf(html,
		    "<path class=grid d='M%d %dh%d'/><text x=%d y=%d text-anchor=end>%s</text>",
		    LEFT, y, WIDTH, LEFT - 8, y + 4, scale[i]);
	}
	for (int i = 0; i < (int)COUNT(times); i++)
		buf_printf(html, "<text x=%d y=%d text-anchor=middle>%s</text>",
		    LEFT + i * WIDTH / 4, TOP + HEIGHT + 18, times[i]);
}

/* From and to are fractions of the height. */
static void
bar(struct buf *html, const char *class, int step, double from, double to)
{
	if (to > from)
		buf_printf(html, "<rect class=%s x=%d y=%.1f width=%d height=%.1f />", class,
		    LEFT + step * STEP_WIDTH, TOP + HEIGHT * (1 - to), STEP_WIDTH - 1,
		    HEIGHT * (to - from));
}

void
plot_hit_rate(struct buf *html, const struct traffic steps[HISTORY_STEPS])
{
	begin(html, "Hit rate", (const char *[]){ "0%", "50%", "100%" });
	for (int i = 0; i < HISTORY_STEPS; i++) {
		double rate = traffic_hit_rate(steps[i]) / 100;

		if (rate >= 0) {
			bar(html, "hits", i, 0, rate);
			bar(html, "misses", i, rate, 1);
		}
	}
	buf_puts(html, "</svg>");
}

void
plot_bytes(struct buf *html, const struct traffic steps[HISTORY_STEPS])
{
	int64_t top = 2 * KiB;

	for (int i = 0; i < HISTORY_STEPS; i++)
		while (top < steps[i].bytes_sent + steps[i].bytes_received)
			top *= 2;

	struct phrase middle = phrase_size(top / 2), most = phrase_size(top);
	begin(html, "Traffic", (const char *[]){ "0", middle.text, most.text });
	for (int i = 0; i < HISTORY_STEPS; i++) {
		double sent = (double)steps[i].bytes_sent / (double)top;

		bar(html, "sent", i, 0, sent);
		bar(html, "received", i, sent,
		    sent + (double)steps[i].bytes_received / (double)top);
	}
	buf_puts(html, "</svg>");
}
