# Runs clang-tidy on the sources that changed since they last passed.

server := $(shell $(PG_CONFIG) --includedir-server)
flags = -D_GNU_SOURCE -Isrc -isystem $(server) -idirafter build/include
sources := $(wildcard src/*.c src/*/*.c src/*/*/*.c)

all: $(sources:%=build/tidy/%.passed)

build/tidy/%.passed: % $(wildcard src/*.h src/*/*.h src/*/*/*.h) .clang-tidy
	report=$$(clang-tidy --quiet $< -- $(flags) 2>&1) || \
		{ echo "$$report"; exit 1; }
	mkdir -p $(@D)
	touch $@
