#include "auth_server.h"

#include "base/json.h"
#include "settings/settings.h"

static void
run(struct http_call *call, const char *method, const char *path)
{
	call->method = method;
	call->ca_pem = settings.server_ca_cert_pem;
	buf_printf(&call->url, "%s%s", settings.server_url, path);
	http_header(call, "Accept: application/json");
	http_run(call, 1);
}

void
auth_server_get_access(struct http_call *call, const char *token)
{
	http_header(call, "Authorization: Bearer %s", token);
	run(call, "GET", settings.server_auth_path);
}

void
auth_server_post(struct http_call *call, const char *path, const struct buf *json)
{
	call->body = (struct http_body){ json->data, .size = (int64_t)json->size };
	http_header(call, "Content-Type: application/json");
	run(call, "POST", path);
}

void
auth_server_introspect(struct http_call *call, const char *token)
{
	json_object *question = json_object_new_object();
	struct buf body = { 0 };

	json_set_text(question, "client_id", settings.oauth_client_id);
	json_set_text(question, "client_secret", settings.oauth_client_secret);
	json_set_text(question, "token", token);
	json_finish(&body, question);
	auth_server_post(call, "/oauth2/introspect", &body);
	buf_free(&body);
}
