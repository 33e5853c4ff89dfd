#include "service.h"

#include "node.h"
#include "settings/snapshot.h"

#define CRON_NOTE "cron"

const char *
service_name(enum service service)
{
	return service == SERVICE_POOL ? "larder-fcgi" : "larder-worker";
}

void
service_announce(enum service service)
{
	json_object *snapshot = snapshot_take();
	struct buf text = { 0 };

	json_finish(&text, snapshot);
	note_write(service_name(service), text.data);
	buf_free(&text);
	lock_take(service_name(service), LOCK_SHARED); /* and never released */
}

bool
service_is_running(enum service service)
{
	return lock_is_held(service_name(service));
}

int64_t
service_started_at(enum service service)
{
	return service_is_running(service) ? note_read(service_name(service), NULL) : 0;
}

struct service_state
service_examine(enum service service)
{
	struct service_state state = { service_is_running(service) };
	struct buf text = { 0 };

	if (state.is_running && (state.started_at = note_read(service_name(service), &text)) != 0) {
		json_object *snapshot = json_parse(text.data, text.size);

		buf_puts(&state.settings_path, snapshot_path(snapshot) ?: "");
		snapshot_compare(snapshot, &state.changed);
		json_object_put(snapshot);
	}
	buf_free(&text);
	return state;
}

void
service_state_free(struct service_state *state)
{
	buf_free(&state->settings_path);
	buf_free(&state->changed);
}

void
service_note_cron_run(void)
{
	note_write(CRON_NOTE, "");
}

int64_t
service_last_cron_run(void)
{
	return note_read(CRON_NOTE, NULL);
}
