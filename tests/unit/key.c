#include "unit.h"

#include "store/disk/key.h"

static const struct project app = { "acme/app" };
static struct key key;

static const char *
path_of(const char *id)
{
	return key_for_id(&key, &app, "cas", id) ? key.path : "(refused)";
}

static void
test_the_layout_is_tuists(void **state)
{
	assert_string_equal(path_of("ABCDEF"), "acme/app/cas/AB/CD/ABCDEF");
	assert_true(key_for_module(&key, &app, "builds", "123456", "Kit.zip"));
	assert_string_equal(key.path, "acme/app/module/builds/12/34/123456/Kit.zip");
}

static void
test_shards_are_whole_and_never_go_up(void **state)
{
	assert_string_equal(path_of("a"), "acme/app/cas/a_/__/a");
	assert_string_equal(path_of("...."), "acme/app/cas/__/__/....");
	assert_string_equal(path_of("aéb"), "acme/app/cas/a_/_b/aéb");
}

static void
test_names_that_could_leave_their_folder_are_refused(void **state)
{
	static const char *const names[] = { NULL, "", ".", "..", "a/b", "a\\b", "a\n", "\xff" };
	struct project project;

	for (size_t i = 0; i < COUNT(names); i++) {
		assert_string_equal(path_of(names[i]), "(refused)");
		assert_false(key_for_entry(&key, &app, names[i]));
		assert_false(key_for_module(&key, &app, names[i], "hash", "name"));
		assert_false(key_for_module(&key, &app, "builds", names[i], "name"));
		assert_false(key_for_module(&key, &app, "builds", "hash", names[i]));
		assert_false(project_make(&project, names[i], "app"));
		assert_false(project_make(&project, "acme", names[i]));
	}
	assert_false(project_make(&project, ".larder", "tmp"));
}

static void
test_the_longest_names_fit(void **state)
{
	char name[KEY_NAME_MAX + 2] = "", *end = name + KEY_NAME_MAX + 1;
	struct project project;

	memset(name, 'x', KEY_NAME_MAX + 1);
	assert_false(project_make(&project, end - HANDLE_MAX - 1, "app"));
	assert_true(project_make(&project, end - HANDLE_MAX, end - HANDLE_MAX));
	assert_false(key_for_id(&key, &project, "cas", name));
	assert_true(key_for_module(&key, &project, name + 1, name + 1, name + 1));
}

static void
test_only_a_path_that_could_have_been_made_parses(void **state)
{
	static const char *const paths[] = { NULL, "", "acme/app/cas/AB/CD",
		"acme/app/cas/XX/CD/ABCD", "Acme/app/cas/AB/CD/ABCD", "acme/app/cas/AB/CD/ABCD/",
		"/acme/app/cas/AB/CD/ABCD", "acme/../cas/AB/CD/ABCD",
		"acme/app/other/builds/12/34/1234/Kit.zip" };

	for (size_t i = 0; i < COUNT(paths); i++)
		assert_false(key_parse(&key, paths[i]));
}

/* Has just `depth` components, each of which goes down, and parses as itself. */
static void
check_key(const struct project *project, const char *folder, size_t depth)
{
	struct key parsed;
	char *rest = parsed.path;

	assert_true(key_parse(&parsed, key.path));
	assert_int_equal(parsed.id, key.id);
	assert_string_equal(key_project(&key).name, project->name);
	for (size_t at = 0; at < depth; at++) {
		const char *part = strsep(&rest, "/") ?: "";

		assert_true(*part != '\0' && !text_equal(part, ".") && !text_equal(part, ".."));
		assert_true(text_is_printable(part) && (at != 2 || text_equal(part, folder)));
	}
	assert_null(rest);
}

static void
test_no_names_make_a_key_outside_their_project(void **state)
{
	struct buf a = { 0 }, b = { 0 }, c = { 0 };
	struct project project = app, other;
	int made = 0;

	for (int round = 0; round < ROUNDS; round++) {
		if (project_make(&other, random_text(&a), random_text(&b)))
			project = other;
		if (key_for_id(&key, &project, "cas", random_text(&a))) {
			assert_string_equal(strrchr(key.path, '/') + 1, a.data);
			check_key(&project, "cas", 6);
		}
		if (key_for_text(&key, &project, "tool", random_text(&a)))
			check_key(&project, "tool", 6);
		if (key_for_module(
		        &key, &project, random_text(&a), random_text(&b), random_text(&c))) {
			check_key(&project, "module", 8);
			made++;
		}
	}
	assert_in_range(made, ROUNDS / 20, ROUNDS / 2);
	buf_free(&a);
	buf_free(&b);
	buf_free(&c);
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_the_layout_is_tuists),
		cmocka_unit_test(test_shards_are_whole_and_never_go_up),
		cmocka_unit_test(test_names_that_could_leave_their_folder_are_refused),
		cmocka_unit_test(test_the_longest_names_fit),
		cmocka_unit_test(test_only_a_path_that_could_have_been_made_parses),
		cmocka_unit_test(test_no_names_make_a_key_outside_their_project),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
