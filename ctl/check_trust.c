/* The check of the trust rules, and of each issuer that they name. */
#include "check.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "issuer.h"
#include "node.h"
#include "settings/settings.h"
#include "trust.h"

static void
check_issuer(const char *issuer)
{
	struct buf error = { 0 };
	json_object *set = issuer_fetch_keys(issuer, &error);

	check_say(set != NULL ? CHECK_OK : CHECK_FAILED, "issuer %s: %s", issuer,
	    set != NULL ? "its keys can be fetched" : error.data);
	if (set == NULL)
		check_mend("correct the rule's --issuer, or let this machine reach it");
	json_object_put(set);
	buf_free(&error);
}

static void
check_rules(const char *path)
{
	struct trust trust;

	if (trust_load(&trust)) {
		for (size_t i = 0; i < trust.count; i++) {
			size_t first = 0;

			while (!issuer_equal(trust.rules[first].issuer, trust.rules[i].issuer))
				first++;
			if (first == i)
				check_issuer(trust.rules[i].issuer);
		}
	} else {
		check_say(CHECK_FAILED, "trust rules: %s: %s", path,
		    errno == EBADMSG ? "it is damaged" : strerror(errno));
		check_mend(
		    "restore it with the owner of DATA_DIR, or remove it and add the rules again");
	}
	trust_free(&trust);
}

void
check_trust(void)
{
	struct buf path = { 0 };

	buf_printf(&path, "%s/" TRUST_PATH, settings.data_dir);
	if (access(path.data, F_OK) == 0) {
		node_open();
		check_rules(path.data);
	}
	buf_free(&path);
}
