# "make help" lists the targets.

PG_CONFIG ?= pg_config
PYTHON ?= /usr/bin/python3

here := $(dir $(firstword $(MAKEFILE_LIST)))
found = $(sort $(patsubst $(here)%,%,$(wildcard $(addprefix $(here),$(1)))))
sources := $(call found,src/*.c src/*/*.c src/*/*/*.c)

release = $(shell sed -n 's/^  "version": "\(.*\)",/\1/p' $(here)META.json)

# These set up what they need, so they must work before PostgreSQL is there.
tasks = help demo test soak bench lint format dist

ifneq ($(filter-out $(tasks),$(or $(MAKECMDGOALS),all)),)

EXTENSION = mvbt
MODULE_big = mvbt
PGFILEDESC = "mvbt - indexes for data that changes over time"
OBJS = $(sources:.c=.o)
DATA = mvbt--1.0.sql mvbt--1.0--1.1.sql
REGRESS = $(basename $(notdir $(call found,sql/*.sql)))
REGRESS_OPTS = --load-extension=mvbt --encoding=UTF8
ISOLATION = $(basename $(notdir $(call found,test/specs/*.spec)))
ISOLATION_OPTS = --load-extension=mvbt --encoding=UTF8 --inputdir=$(here)test
PG_CPPFLAGS = -I$(here)src -idirafter build/include
PG_CFLAGS = -MMD -MP
EXTRA_CLEAN = $(OBJS:.o=.d) build

# JIT can't inline an access method, so bitcode would only add a need for clang.
override with_llvm = no

PGXS := $(shell $(PG_CONFIG) --pgxs)
ifeq ($(wildcard $(PGXS)),)
$(error PostgreSQL's development files are missing: install them, or set PG_CONFIG)
endif
include $(PGXS)

# The server may have been built by another compiler than the one at hand.
ifeq ($(shell command -v $(firstword $(CC))),)
CC = cc
endif
newer_flag = -Wmissing-variable-declarations
ifneq ($(shell $(CC) -Werror $(newer_flag) -E -xc /dev/null >/dev/null 2>&1 || echo no),)
override CFLAGS := $(filter-out $(newer_flag),$(CFLAGS))
endif

# The headers of a server built against an older libc ask for this one.
build/include/xlocale.h:
	@mkdir -p $(@D)
	echo '#include <locale.h>' > $@

# Objects made for one server are never linked for another.
built_for = $(bindir) $(VERSION) $(COPT) $(sort $(dir $(OBJS)))
build/built-for: $(shell echo '$(built_for)' | cmp -s - build/built-for || echo always)
	@mkdir -p $(@D) $(sort $(dir $(OBJS)))
	@echo '$(built_for)' > $@
$(OBJS): build/built-for | build/include/xlocale.h
-include $(OBJS:.o=.d)

# From 16 on, a library shows the server only its SQL functions.  Do so on 15
# too, where its other names could meet those of another extension.
ifeq ($(MAJORVERSION) $(PORTNAME),15 linux)
override CFLAGS += -fno-semantic-interposition
SHLIB_LINK += -Wl,--version-script=build/exports
$(shlib): build/exports
build/exports: $(OBJS)
	{ echo '{ global: _PG_init; Pg_magic_func; pg_finfo_*; *_build_worker; *_merge_worker; *_mirror_worker;'; \
	  nm $^ | sed -n 's/.* T pg_finfo_\(.*\)/\1;/p'; \
	  echo 'local: *; };'; } > $@
endif

# A build in another directory takes the sources from here, but no objects.
override VPATH =
vpath %.c $(here)
vpath %.control $(here)
vpath %.sql $(here)

package = postgresql-$(MAJORVERSION)-mvbt
package_root = $(abspath build/$(package))

.PHONY: deb
deb: all
	rm -rf '$(package_root)'
	$(MAKE) -f $(here)Makefile install DESTDIR='$(package_root)'
	install -d '$(package_root)/DEBIAN' '$(package_root)/usr/share/doc/$(package)'
	cp -r $(here)README.md $(here)CHANGELOG.md $(here)docs '$(package_root)/usr/share/doc/$(package)'
	cp $(here)LICENSE '$(package_root)/usr/share/doc/$(package)/copyright'
	sed 's/@MAJOR@/$(MAJORVERSION)/; s/@VERSION@/$(release)/' $(here)debian/binary-control.in | \
		sed "s/@ARCHITECTURE@/$$(dpkg --print-architecture)/" > '$(package_root)/DEBIAN/control'
	chmod -R u=rwX,go=rX '$(package_root)'
	dpkg-deb --root-owner-group --build '$(package_root)' build

endif

.PHONY: always $(tasks)

JOBS ?= 2
set_up = PG_CONFIG='$(PG_CONFIG)' test/set-up.sh
python = PG_CONFIG='$(PG_CONFIG)' PYTHONPATH=test $(PYTHON) -B
pytest = $(python) -m pytest $(if $(ONLY),-k '$(ONLY)') $(if $(SEED),--seed $(SEED)) \
	$(if $(PROGRESS),--progress=$(PROGRESS))
c_files = $(sources) $(call found,src/*.h src/*/*.h src/*/*/*.h test/*/*.c)

define help_text
make                 build the extension
make install         install it into the server that PG_CONFIG names
make installcheck    run pg_regress on a running server that has it installed
make demo            show it at work
make test            run the tests           ONLY=word  SEED=number
make soak            run the long tests      ONLY=word  SEED=number  SERVERS=paths
make bench           race it against peers   SUITE=name  SCALE=0.1
make lint            check the code
make format          lay out the C code
make dist            make an archive for PGXN of the last commit, in build/
make deb             make a Debian package, in build/
make clean           remove what was built

Each takes PG_CONFIG=/path/to/pg_config.  The demo, the tests and the benchmark
install the Debian packages that they lack and use throwaway servers.
endef

help:
	@:$(info $(help_text))

demo:
	@$(set_up)
	@$(python) -m harness psql -X -q -v ON_ERROR_STOP=1 -P pager=off \
		$(addprefix -f ,$(call found,test/demo/*.sql))

test:
	@$(set_up) python3-pytest python3-pytest-xdist
	@$(pytest) -m 'not soak' -n $(JOBS) --dist loadfile

# A soak that was stopped, or has failed, goes on where it was.
soak: export PROGRESS = build/soak
soak:
	@$(set_up) python3-pytest python3-pytest-xdist
	@status=0; $(pytest) -m soak -v -n $(JOBS) || status=1; \
	$(if $(ONLY),$(if $(SERVERS),,:)) test/other-servers.sh $(SERVERS) || status=1; \
	[ $$status != 0 ] || rm -r $(PROGRESS); exit $$status

bench:
	@$(set_up)
	@$(python) -m bench $(if $(SCALE),--scale $(SCALE)) $(SUITE)

lint:
	@$(set_up) clang-format clang-tidy shellcheck flake8
	@clang-format --dry-run -Werror $(c_files)
	@! grep -n __builtin_prefetch $(filter-out %/cache.h,$(c_files))
	@shellcheck .ci/run test/*.sh
	@flake8 test
	@$(python) test/layout.py
	@$(MAKE) -s -k -j$$(nproc) -f test/tidy.mk PG_CONFIG='$(PG_CONFIG)'

format:
	@$(set_up) clang-format
	clang-format -i $(c_files)

dist:
	@mkdir -p build
	git archive --prefix=mvbt-$(release)/ -o build/mvbt-$(release).zip HEAD
