AM_CPPFLAGS = -I$(srcdir)/lib -I$(srcdir)/fcgi-app -I$(srcdir)/sync-worker -Ifcgi-app \
	-DSYSCONFDIR='"$(sysconfdir)"' -DLOCALSTATEDIR='"$(localstatedir)"' \
	$(DEPS_CFLAGS) $(REAPI_CFLAGS)
AM_CFLAGS = $(LARDER_CFLAGS)
AM_LDFLAGS = $(LARDER_LDFLAGS)
ARFLAGS = cr

bin_PROGRAMS = larder-fcgi larder-worker larderctl
noinst_LIBRARIES = liblarder.a libapp.a
BUILT_SOURCES =
CLEANFILES =
EXTRA_DIST = LICENSE README.md autogen.sh build-aux/build build-aux/embed-sql $(migrations)

# What the programs share.

liblarder_a_SOURCES = \
	lib/auth_server.c lib/auth_server.h \
	lib/base/base.c lib/base/base.h \
	lib/base/buf.c lib/base/buf.h \
	lib/base/clock.c lib/base/clock.h \
	lib/base/digest.c lib/base/digest.h \
	lib/base/file.c lib/base/file.h \
	lib/base/json.c lib/base/json.h \
	lib/base/text.c lib/base/text.h \
	lib/base/thread.c lib/base/thread.h \
	lib/http.c lib/http.h \
	lib/log.c lib/log.h \
	lib/metrics.c lib/metrics.h \
	lib/node.c lib/node.h \
	lib/program.c lib/program.h \
	lib/result.h \
	lib/s3/bucket.c \
	lib/s3/credentials.c lib/s3/credentials.h \
	lib/s3/parts.c \
	lib/s3/request.c \
	lib/s3/s3.h \
	lib/s3/sigv4.c lib/s3/sigv4.h \
	lib/s3/xml.c lib/s3/xml.h \
	lib/settings/envfile.c lib/settings/envfile.h \
	lib/settings/load.c \
	lib/settings/public_keys.c lib/settings/public_keys.h \
	lib/settings/settings.h \
	lib/settings/table.c lib/settings/table.h \
	lib/settings/value.c \
	lib/store/artifact.c lib/store/artifact.h \
	lib/store/clean.c lib/store/clean.h \
	lib/store/db.c lib/store/db.h \
	lib/store/entry.c lib/store/entry.h \
	lib/store/follower.c lib/store/follower.h \
	lib/store/index.c lib/store/index.h \
	lib/store/inspect.c lib/store/inspect.h \
	lib/store/key.c lib/store/key.h \
	lib/store/multipart.c lib/store/multipart.h \
	lib/store/presence.c lib/store/presence.h \
	lib/store/publish.c \
	lib/store/queue.c lib/store/queue.h \
	lib/store/remote.c lib/store/remote.h \
	lib/store/scan.c lib/store/scan.h \
	lib/store/schema.c lib/store/schema.h \
	lib/store/seal.c lib/store/seal.h \
	lib/store/space.c lib/store/space.h \
	lib/store/store.c lib/store/store.h \
	lib/store/summary.c lib/store/summary.h \
	lib/store/temp.c lib/store/temp.h \
	lib/store/touch.c lib/store/touch.h \
	lib/store/tree.c lib/store/tree.h \
	lib/store/verified.c lib/store/verified.h \
	lib/store/writer.c lib/store/writer.h \
	lib/tokens.c lib/tokens.h
nodist_liblarder_a_SOURCES = migrations.c
LARDER_LIBS = liblarder.a $(DEPS_LIBS)

# In the order in which they run.
migrations = \
	sql/key_value/001_initial.sql \
	sql/metadata/001_initial.sql

migrations.c: $(migrations) build-aux/embed-sql Makefile
	$(AM_V_GEN)(cd $(srcdir) && build-aux/embed-sql $(migrations)) >$@.new && mv $@.new $@
CLEANFILES += migrations.c

# larder-fcgi. All but main is a library, so that tests can link it.

libapp_a_SOURCES = \
	fcgi-app/attributes.c fcgi-app/attributes.h \
	fcgi-app/auth/answers.c fcgi-app/auth/answers.h \
	fcgi-app/auth/auth.c fcgi-app/auth/auth.h \
	fcgi-app/auth/credential.c fcgi-app/auth/credential.h \
	fcgi-app/auth/jwt.c fcgi-app/auth/jwt.h \
	fcgi-app/auth/tuist.c fcgi-app/auth/tuist.h \
	fcgi-app/auth/verdict.c fcgi-app/auth/verdict.h \
	fcgi-app/conn.c fcgi-app/conn.h \
	fcgi-app/deliver.c fcgi-app/deliver.h \
	fcgi-app/operator/metrics.c \
	fcgi-app/operator/operator.h \
	fcgi-app/operator/plot.c fcgi-app/operator/plot.h \
	fcgi-app/operator/status.c \
	fcgi-app/operator/up.c \
	fcgi-app/pool.c fcgi-app/pool.h \
	fcgi-app/protocols/bazel.c \
	fcgi-app/protocols/cas.c \
	fcgi-app/protocols/clean.c \
	fcgi-app/protocols/gradle.c \
	fcgi-app/protocols/keyvalue.c \
	fcgi-app/protocols/module.c \
	fcgi-app/protocols/nx.c \
	fcgi-app/protocols/plain.c \
	fcgi-app/protocols/protocols.h \
	fcgi-app/protocols/sccache.c \
	fcgi-app/protocols/turbo.c \
	fcgi-app/range.c fcgi-app/range.h \
	fcgi-app/reply.c fcgi-app/reply.h \
	fcgi-app/request.c fcgi-app/request.h \
	fcgi-app/router.c fcgi-app/router.h \
	fcgi-app/routes.c \
	fcgi-app/server.c fcgi-app/server.h \
	fcgi-app/upload.c fcgi-app/upload.h \
	fcgi-app/url.c fcgi-app/url.h \
	fcgi-app/usage.c fcgi-app/usage.h
APP_LIBS = libapp.a $(LARDER_LIBS) $(FCGI_LIBS) $(REAPI_LIBS)

EXTRA_DIST += fcgi-app/reapi/reapi.proto

if WITH_REAPI
libapp_a_SOURCES += \
	fcgi-app/reapi/actions.c \
	fcgi-app/reapi/batches.c \
	fcgi-app/reapi/blob.c fcgi-app/reapi/blob.h \
	fcgi-app/reapi/bytestream.c \
	fcgi-app/reapi/capabilities.c \
	fcgi-app/reapi/directory.c fcgi-app/reapi/directory.h \
	fcgi-app/reapi/grpc.c fcgi-app/reapi/grpc.h \
	fcgi-app/reapi/message.c fcgi-app/reapi/message.h \
	fcgi-app/reapi/reapi.h \
	fcgi-app/reapi/wire.c fcgi-app/reapi/wire.h
nodist_libapp_a_SOURCES = fcgi-app/reapi/reapi.pb-c.c
BUILT_SOURCES += fcgi-app/reapi/reapi.pb-c.c
CLEANFILES += fcgi-app/reapi/reapi.pb-c.c fcgi-app/reapi/reapi.pb-c.h

# This makes the header too.
fcgi-app/reapi/reapi.pb-c.c: fcgi-app/reapi/reapi.proto
	$(AM_V_GEN)$(MKDIR_P) fcgi-app/reapi && \
	    $(PROTOC_C) -I$(srcdir)/fcgi-app --c_out=fcgi-app $(srcdir)/fcgi-app/reapi/reapi.proto
endif

larder_fcgi_SOURCES = fcgi-app/main.c
larder_fcgi_LDADD = $(APP_LIBS)

# larder-worker

larder_worker_SOURCES = \
	sync-worker/job.c sync-worker/job.h \
	sync-worker/jobs/clean.c \
	sync-worker/jobs/evict.c \
	sync-worker/jobs/hydrate.c \
	sync-worker/jobs/kv_evict.c \
	sync-worker/jobs/maintain.c \
	sync-worker/jobs/orphans.c \
	sync-worker/jobs/upload.c \
	sync-worker/lanes.c sync-worker/lanes.h \
	sync-worker/main.c
larder_worker_LDADD = $(LARDER_LIBS)

# larderctl

larderctl_SOURCES = \
	ctl/check.c ctl/check.h \
	ctl/check_remote.c \
	ctl/clean.c \
	ctl/ctl.h \
	ctl/fsck.c \
	ctl/main.c \
	ctl/progress.c \
	ctl/status.c \
	ctl/token.c
larderctl_LDADD = $(LARDER_LIBS)

include deploy/deploy.am
include tests/tests.am
