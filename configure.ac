AC_PREREQ([2.69])
AC_INIT([Larder], [0.1.0], [], [larder])
AC_CONFIG_SRCDIR([fcgi-app/main.c])
AC_CONFIG_AUX_DIR([build-aux])
AC_CONFIG_HEADERS([config.h])
AM_INIT_AUTOMAKE([1.14 foreign subdir-objects tar-ustar -Wall -Wno-portability])
AM_SILENT_RULES([yes])

AC_PROG_CC
AC_USE_SYSTEM_EXTENSIONS
AC_SYS_LARGEFILE
AM_PROG_AR
AC_PROG_RANLIB
PKG_PROG_PKG_CONFIG

dnl These admit RHEL 9. The spec file and docs/install.md name the same versions.
PKG_CHECK_MODULES([DEPS], [sqlite3 >= 3.34 libcurl >= 7.74 libcrypto >= 3.0 json-c >= 0.14 expat])
AC_CHECK_HEADER([fcgiapp.h], [], [AC_MSG_ERROR([libfcgi is needed (Debian: libfcgi-dev; RHEL: fcgi-devel)])])
AC_CHECK_LIB([fcgi], [FCGX_Accept_r], [AC_SUBST([FCGI_LIBS], [-lfcgi])],
	[AC_MSG_ERROR([libfcgi is needed (Debian: libfcgi-dev; RHEL: fcgi-devel)])])
AC_CHECK_MEMBERS([FCGX_Request.detached], [], [], [[#include <fcgiapp.h>]])

dnl Before 3.38, the JSON functions are an option of SQLite's build.
saved_CPPFLAGS=$CPPFLAGS saved_LIBS=$LIBS
CPPFLAGS="$CPPFLAGS $DEPS_CFLAGS" LIBS="$LIBS $DEPS_LIBS"
AC_RUN_IFELSE([AC_LANG_PROGRAM([[#include <sqlite3.h>]], [[
		sqlite3 *db;
		return sqlite3_open(":memory:", &db) || sqlite3_exec(db, "SELECT json_array()", 0, 0, 0) ||
		    sqlite3_close(db);
	]])], [], [AC_MSG_ERROR([SQLite must have its JSON functions (--enable-json1)])], [:])
CPPFLAGS=$saved_CPPFLAGS LIBS=$saved_LIBS

dnl Only `make check` needs it, and fails without it.
PKG_CHECK_MODULES([CMOCKA], [cmocka], [], [CMOCKA_LIBS=-lcmocka])

AC_ARG_ENABLE([reapi],
	[AS_HELP_STRING([--disable-reapi], [build without gRPC, and so without protobuf-c and zstd])],
	[], [enable_reapi=yes])
AS_IF([test "$enable_reapi" = yes], [
	PKG_CHECK_MODULES([REAPI], [libprotobuf-c >= 1.3 libzstd >= 1.4])
	AC_CHECK_PROGS([PROTOC_C], [protoc-c])
	AS_IF([test -z "$PROTOC_C"],
		[AC_MSG_ERROR([protoc-c is needed (protobuf-c-compiler), or --disable-reapi])])
	AC_DEFINE([WITH_REAPI], [1], [Define to serve the Remote Execution API.])
])
AM_CONDITIONAL([WITH_REAPI], [test "$enable_reapi" = yes])

AC_ARG_WITH([front-group],
	[AS_HELP_STRING([--with-front-group=GROUP],
		[the front server's group, which may use the socket and read artifacts (www-data)])],
	[], [with_front_group=www-data])
AC_SUBST([FRONT_GROUP], [$with_front_group])

AC_ARG_WITH([systemdsystemunitdir],
	[AS_HELP_STRING([--with-systemdsystemunitdir=DIR],
		[where the systemd units go (PREFIX/lib/systemd/system)])],
	[], [with_systemdsystemunitdir='${prefix}/lib/systemd/system'])
AC_SUBST([systemdsystemunitdir], [$with_systemdsystemunitdir])

dnl LARDER_TRY_FLAGS(VARIABLE, FLAGS): appends each flag that the compiler and linker accept.
AC_DEFUN([LARDER_TRY_FLAGS], [
	for flag in $2; do
		saved_CFLAGS=$CFLAGS
		CFLAGS="$CFLAGS $LARDER_CFLAGS -Werror $flag"
		AC_MSG_CHECKING([whether $CC takes $flag])
		AC_LINK_IFELSE([AC_LANG_SOURCE([[#include <string.h>
			int main(void) { return 0; }]])],
			[AC_MSG_RESULT([yes]); $1="$$1 $flag"], [AC_MSG_RESULT([no])])
		CFLAGS=$saved_CFLAGS
	done
])

LARDER_CFLAGS="-std=gnu11 -pthread"
LARDER_TRY_FLAGS([LARDER_CFLAGS], [-Wall -Wextra -Wconversion -Wshadow -Wformat=2 -Wvla \
	-Wmissing-prototypes -Wstrict-prototypes -Wwrite-strings \
	-Wno-unused-parameter -Wno-missing-field-initializers \
	-fPIE -fstack-protector-strong -fstack-clash-protection -fcf-protection])

dnl Refused where the builder or the compiler has chosen a level already.
LARDER_TRY_FLAGS([LARDER_CFLAGS], [-D_FORTIFY_SOURCE=2])
LARDER_TRY_FLAGS([LARDER_LDFLAGS], [-pie -Wl,-z,relro -Wl,-z,now -Wl,-z,noexecstack -Wl,--as-needed])

AC_ARG_ENABLE([werror], [AS_HELP_STRING([--enable-werror], [treat warnings as errors])])
AS_IF([test "$enable_werror" = yes], [LARDER_CFLAGS="$LARDER_CFLAGS -Werror"])

AC_ARG_ENABLE([sanitizers], [AS_HELP_STRING([--enable-sanitizers], [build with ASan and UBSan])])
AS_IF([test "$enable_sanitizers" = yes], [
	LARDER_CFLAGS="$LARDER_CFLAGS -U_FORTIFY_SOURCE -fsanitize=address,undefined"
	LARDER_CFLAGS="$LARDER_CFLAGS -fno-sanitize-recover=all -fno-omit-frame-pointer"
])

AC_SUBST([LARDER_CFLAGS])
AC_SUBST([LARDER_LDFLAGS])
AC_CONFIG_FILES([Makefile])
AC_OUTPUT
