AM_CPPFLAGS = -I$(srcdir)/lib -I$(srcdir)/fcgi-app -I$(srcdir)/sync-worker -Ifcgi-app \
	-DSYSCONFDIR='"$(sysconfdir)"' -DLOCALSTATEDIR='"$(localstatedir)"' \
	-DFRONT_GROUP='"$(FRONT_GROUP)"' $(DEPS_CFLAGS) $(REAPI_CFLAGS)
AM_CFLAGS = $(LARDER_CFLAGS)
AM_LDFLAGS = $(LARDER_LDFLAGS)
ARFLAGS = cr

bin_PROGRAMS = larder-fcgi larder-worker larderctl
noinst_LIBRARIES = liblarder.a libapp.a
BUILT_SOURCES =
CLEANFILES =
EXTRA_DIST = LICENSE README.md autogen.sh build-aux/build build-aux/embed-sql $(migrations)

include lib/lib.am
include lib/store/store.am
include fcgi-app/app.am

# larder-worker

larder_worker_SOURCES = \
	sync-worker/job.c sync-worker/job.h \
	sync-worker/jobs.c sync-worker/jobs.h \
	sync-worker/main.c
larder_worker_LDADD = $(LARDER_LIBS)

# larderctl

larderctl_SOURCES = \
	ctl/access.c ctl/access.h \
	ctl/adopt.c \
	ctl/audit.c \
	ctl/builds.c \
	ctl/check.c ctl/check.h \
	ctl/check_front.c \
	ctl/check_remote.c \
	ctl/check_report.c \
	ctl/check_settings.c \
	ctl/check_trust.c \
	ctl/clean.c \
	ctl/common.c \
	ctl/ctl.h \
	ctl/folders.c \
	ctl/fsck.c \
	ctl/ls.c \
	ctl/main.c \
	ctl/progress.c \
	ctl/quota.c \
	ctl/rm.c \
	ctl/selector.c ctl/selector.h \
	ctl/stack.c \
	ctl/status.c \
	ctl/token.c \
	ctl/trust.c
larderctl_LDADD = $(LARDER_LIBS)

include deploy/deploy.am
include tests/tests.am
