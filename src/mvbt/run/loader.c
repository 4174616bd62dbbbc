/*
 * packer.c
 *	  Bottom-up loading of the two plain trees of a run.
 *
 * The root directory takes entries for roots, and the side list takes rows.
 * Either fills a page at a time, and passes the box around it to the level
 * above.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "mvbt/run/run.h"

/* Every page has at least two entries, so this is never reached. */
#define MAX_LEVELS 64

typedef struct PackerLevel
{
	const RowType *type;
	MemoryContext context;
	Row *rows;
	int nrows;
	Size bytes;
} PackerLevel;

struct Packer
{
	const Mvbt *mvbt;
	Run *run;
	uint8 kind;
	MemoryContext context;
	BlinkVisitor diverted_to;
	void *argument;
	int nlevels;
	PackerLevel levels[MAX_LEVELS];
};

static void add_at(Packer *packer, int depth, const Row *row);

Packer *
packer_begin(const Mvbt *mvbt, Run *run, uint8 kind)
{
	Packer *packer = palloc0(sizeof(Packer));

	packer->mvbt = mvbt;
	packer->run = run;
	packer->kind = kind;
	packer->context = CurrentMemoryContext;
	return packer;
}

/* Write the rows that a level holds, and enter the page in the next. */
static void
flush_level(Packer *packer, int depth)
{
	const Layout *layout = packer->mvbt->layout;
	PackerLevel *level = &packer->levels[depth];
	bool is_leaf = level->type == layout->leaf;
	int high_offset = is_leaf ? 0 : layout->nkeys;
	NodeShape shape = {
		.kind = packer->kind,
		.level = depth + (packer->kind == PAGE_MVBT_ROOTS ? ROOTS_LEVEL : 0),
		.life = {PG_INT64_MIN, PG_INT64_MAX}};
	const Row *low = level->rows;
	const Row *high = row_at(level->type, level->rows, level->nrows - 1);
	RowSpace entry;

	if (packer->kind == PAGE_MVBT_ROOTS)
		shape.life = (Span){PG_INT64_MAX, PG_INT64_MIN};
	for (int i = 0; packer->kind == PAGE_MVBT_ROOTS && i < level->nrows; i++)
	{
		const Row *row = row_at(level->type, level->rows, i);

		shape.life.low = Min(shape.life.low,
							 row_int(row, entry_column(layout, ENTRY_FIRST)));
		shape.life.high = Max(shape.life.high,
							  row_int(row, entry_column(layout, ENTRY_LAST)));
		low = mvbt_compare_keys(layout, row, 0, low, 0) < 0 ? row : low;
		high =
			mvbt_compare_keys(layout, high, high_offset, row, high_offset) < 0
				? row
				: high;
	}

	mvbt_form_entry(layout, low, high, high_offset, shape.life,
					node_write_array(packer->mvbt, packer->run, &shape,
									 level->rows, level->nrows),
					&entry.row);
	add_at(packer, depth + 1, &entry.row);
	level->nrows = 0;
	level->bytes = 0;
	MemoryContextReset(level->context);
}

static void
add_level(Packer *packer)
{
	const Layout *layout = packer->mvbt->layout;
	PackerLevel *level = &packer->levels[packer->nlevels];

	level->type = packer->kind == PAGE_MVBT_SIDE && packer->nlevels == 0
					  ? layout->leaf
					  : layout->directory;
	level->context = AllocSetContextCreate(packer->context, "mvbt packer",
										   ALLOCSET_SMALL_SIZES);
	level->rows = MemoryContextAlloc(
		packer->context, (NODE_ROOM / 16 + 2) * row_size(level->type));
	packer->nlevels++;
}

static void
add_at(Packer *packer, int depth, const Row *row)
{
	PackerLevel *level = &packer->levels[depth];
	int capacity = packer->mvbt->page_capacity;
	Size size;

	if (depth == packer->nlevels)
		add_level(packer);

	/* A packed row is no smaller than its columns will be. */
	size = Max(row_packed_size(level->type, row), 16);
	if (level->nrows >= 2 &&
		(level->nrows == capacity ||
		 level->bytes + size > node_room_for_rows(level->type)))
		flush_level(packer, depth);

	row_copy(level->type, row_at(level->type, level->rows, level->nrows), row,
			 level->nrows > 0
				 ? row_at(level->type, level->rows, level->nrows - 1)
				 : NULL,
			 level->context);
	level->nrows++;
	level->bytes += size;
}

void
packer_add(Packer *packer, const Row *row)
{
	if (packer->diverted_to)
		packer->diverted_to(row, packer->argument);
	else
		add_at(packer, 0, row);
}

/* Pass the rows on, and write nothing. */
void
packer_divert(Packer *packer, BlinkVisitor visit, void *argument)
{
	packer->diverted_to = visit;
	packer->argument = argument;
}

/* A lone entry needs no page: what it leads to is the top. */
TreeTop
packer_finish(Packer *packer)
{
	const Layout *layout = packer->mvbt->layout;

	for (int depth = 0; depth < packer->nlevels; depth++)
	{
		PackerLevel *level = &packer->levels[depth];

		if (depth == packer->nlevels - 1 && level->nrows == 1 &&
			level->type == layout->directory)
			return (TreeTop){
				row_int(level->rows, entry_column(layout, ENTRY_CHILD)),
				row_int(level->rows, entry_column(layout, ENTRY_LEVEL))};
		flush_level(packer, depth);
	}
	return (TreeTop){InvalidBlockNumber, 0};
}
