#include "unit.h"

#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "base/file.h"
#include "settings/settings.h"
#include "store/index/sql.h"
#include "store/upkeep/store.h"

#define STATEMENTS 200

/* Statements are cached by their address, so each has its own for as long as the connection. */
static void
test_one_connection_runs_any_number_of_different_statements(void **state)
{
	static char texts[STATEMENTS][32];
	struct db *db = db_read(DB_METADATA);

	for (int i = 0; i < STATEMENTS; i++)
		text_format(texts[i], sizeof(texts[i]), "SELECT ?1 + %d", i);
	for (int round = 0; round < 2; round++)
		for (int i = 0; i < STATEMENTS; i++)
			assert_int_equal(db_number(db, texts[i], INT(round)), round + i);
	assert_int_equal(db_end(db), R_DONE);
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_one_connection_runs_any_number_of_different_statements),
	};
	static struct buf folder, error, notice;

	buf_printf(&folder, "%s/larder-index-XXXXXX", getenv("TMPDIR") ?: "/tmp");
	if (mkdtemp(folder.data) == NULL || chdir(folder.data) == -1 || clearenv() != 0 ||
	    setenv("DATA_DIR", "data", 1) == -1 || setenv("STORAGE_DIR", "storage", 1) == -1 ||
	    !settings_load("/dev/null", &error, &notice)) {
		fprintf(stderr, "cannot set up a store: %s\n", buf_text(&error));
		return EXIT_FAILURE;
	}
	store_open();

	int failures = cmocka_run_group_tests(tests, NULL, NULL);
	store_close();
	dir_remove(AT_FDCWD, folder.data);
	return failures;
}
