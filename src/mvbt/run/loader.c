/*
 * loader.c
 *	  Bottom-up loading of a run's root directory and side list.
 *
 * These two are plain trees, with no versions.  The root directory is loaded
 * with entries for roots, and the side list with rows.  Each level fills one
 * page at a time, and passes the bounds of its keys and times to the level
 * above.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "mvbt/run/loader.h"

/* Every page has at least two entries, so this is never reached. */
#define MAX_LEVELS 64

/* The rows of the page that a level is filling */
typedef struct LoaderLevel
{
	const RowType *type;
	MemoryContext context;
	Row *rows;
	int nrows;
	Size bytes;
} LoaderLevel;

struct RunLoader
{
	const Mvbt *mvbt;
	Run *run;
	uint8 kind;
	MemoryContext context;
	RowVisitor diverted_to;
	void *argument;
	int nlevels;
	LoaderLevel levels[MAX_LEVELS];
};

static void add_at(RunLoader *loader, int depth, const Row *row);

/*
 * Begin a tree of PAGE_MVBT_ROOTS or PAGE_MVBT_SIDE pages in a run.  The loader
 * lives in the current context, and is freed with it.
 */
RunLoader *
run_loader_begin(const Mvbt *mvbt, Run *run, uint8 kind)
{
	RunLoader *loader = palloc0(sizeof(RunLoader));

	Assert(kind == PAGE_MVBT_ROOTS || kind == PAGE_MVBT_SIDE);
	loader->mvbt = mvbt;
	loader->run = run;
	loader->kind = kind;
	loader->context = CurrentMemoryContext;
	return loader;
}

/* Write the rows that a level holds, and enter the page in the next. */
static void
flush_level(RunLoader *loader, int depth)
{
	const Layout *layout = loader->mvbt->layout;
	LoaderLevel *level = &loader->levels[depth];
	bool is_leaf = level->type == layout->leaf;
	int high_offset = is_leaf ? 0 : layout->nkeys;
	NodeShape shape = {
		.kind = loader->kind,
		.level = depth + (loader->kind == PAGE_MVBT_ROOTS ? ROOTS_LEVEL : 0),
		.life = ENDLESS_SPAN};
	const Row *low = level->rows;
	const Row *high = row_at(level->type, level->rows, level->nrows - 1);
	RowSpace entry;

	Assert(level->nrows > 0);
	if (loader->kind == PAGE_MVBT_ROOTS)
		shape.life = (Span){PG_INT64_MAX, PG_INT64_MIN};
	for (int i = 0; loader->kind == PAGE_MVBT_ROOTS && i < level->nrows; i++)
	{
		const Row *row = row_at(level->type, level->rows, i);

		shape.life = span_around(shape.life, entry_life(layout, row));
		low = mvbt_compare_keys(layout, row, 0, low, 0) < 0 ? row : low;
		high =
			mvbt_compare_keys(layout, high, high_offset, row, high_offset) < 0
				? row
				: high;
	}

	mvbt_form_entry(layout, low, high, high_offset, shape.life,
					node_write_array(loader->mvbt, loader->run, &shape,
									 level->rows, level->nrows),
					&entry.row);
	add_at(loader, depth + 1, &entry.row);
	level->nrows = 0;
	level->bytes = 0;
	MemoryContextReset(level->context);
}

static void
add_level(RunLoader *loader)
{
	const Layout *layout = loader->mvbt->layout;
	LoaderLevel *level = &loader->levels[loader->nlevels];

	level->type = loader->kind == PAGE_MVBT_SIDE && loader->nlevels == 0
					  ? layout->leaf
					  : layout->directory;
	level->context = AllocSetContextCreate(loader->context, "mvbt loader",
										   ALLOCSET_SMALL_SIZES);
	level->rows = MemoryContextAlloc(
		loader->context, (NODE_ROOM / 16 + 2) * row_size(level->type));
	loader->nlevels++;
}

static void
add_at(RunLoader *loader, int depth, const Row *row)
{
	LoaderLevel *level = &loader->levels[depth];
	int capacity = loader->mvbt->page_capacity;
	Size size;

	Assert(depth <= loader->nlevels && depth < MAX_LEVELS);
	if (depth == loader->nlevels)
		add_level(loader);

	/* A packed row is no smaller than its columns will be. */
	size = Max(row_packed_size(level->type, row), 16);
	if (level->nrows >= 2 &&
		(level->nrows == capacity ||
		 level->bytes + size > node_room_for_rows(level->type)))
		flush_level(loader, depth);

	append_row_copy(level->type, level->rows, level->nrows, row,
					level->context);
	level->nrows++;
	level->bytes += size;
}

/* Add a copy of a root's entry, or of a side list's next row in key order. */
void
run_loader_add(RunLoader *loader, const Row *row)
{
	if (loader->diverted_to)
		loader->diverted_to(row, loader->argument);
	else
		add_at(loader, 0, row);
}

/* Have run_loader_add pass its rows to a visitor, and write nothing. */
void
run_loader_divert(RunLoader *loader, RowVisitor visit, void *argument)
{
	Assert(loader->nlevels == 0);
	loader->diverted_to = visit;
	loader->argument = argument;
}

/*
 * Write what is left, and return the tree's top; an invalid block if it is
 * empty.  A lone entry needs no page: what it leads to is the top.
 */
TreeTop
run_loader_finish(RunLoader *loader)
{
	const Layout *layout = loader->mvbt->layout;

	for (int depth = 0; depth < loader->nlevels; depth++)
	{
		LoaderLevel *level = &loader->levels[depth];

		if (depth == loader->nlevels - 1 && level->nrows == 1 &&
			level->type == layout->directory)
			return (TreeTop){
				row_int(level->rows, entry_column(layout, ENTRY_CHILD)),
				row_int(level->rows, entry_column(layout, ENTRY_LEVEL))};
		flush_level(loader, depth);
	}
	return (TreeTop){InvalidBlockNumber, 0};
}
