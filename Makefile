PG_CONFIG ?= pg_config
here := $(dir $(firstword $(MAKEFILE_LIST)))
found = $(sort $(patsubst $(here)%,%,$(wildcard $(here)$(1))))

EXTENSION = mvbt
MODULE_big = mvbt
PGFILEDESC = "mvbt - indexes for data that changes over time"
OBJS = $(patsubst %.c,%.o,$(call found,src/*.c) $(call found,src/*/*.c))
DATA_built = mvbt--1.0.sql
REGRESS = $(basename $(notdir $(call found,sql/*.sql)))
REGRESS_OPTS = --load-extension=mvbt --encoding=UTF8
PG_CPPFLAGS = -I$(here)src
PG_CFLAGS = -MMD -MP
EXTRA_CLEAN = $(OBJS:.o=.d) build

PGXS := $(shell $(PG_CONFIG) --pgxs)
include $(PGXS)

# The server may have been built by a newer compiler than the one at hand.
newer_flag = -Wmissing-variable-declarations
ifneq ($(shell $(CC) -Werror $(newer_flag) -E -xc /dev/null >/dev/null 2>&1 || echo no),)
override CFLAGS := $(filter-out $(newer_flag),$(CFLAGS))
endif

-include $(OBJS:.o=.d)

# The install script is the folders' scripts, each after those that it uses.
folders = core mvbt sbtree kbtree aggregates planner versioning inspect
mvbt--1.0.sql: $(wildcard $(folders:%=$(here)src/%/install.sql))
	cat $^ > $@
