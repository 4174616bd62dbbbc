/*
 * encode.c
 *	  Dividing a prepared page builder's rows among pages, and writing each
 *	  page's as a trie.
 *
 * A piece is the entries for one page, from <= row < to.  Its page holds row
 * "to" as well, truncated to a separator, for its high key.  In the directory
 * its first row loses its separator, which the level above keeps.
 */
#include "postgres.h"

#include "port/pg_bitutils.h"

#include "kbtree/page/builder.h"

/* A piece's rows, and what they were before its ends were trimmed */
typedef struct Piece
{
	int from;
	int end; /* past the high key */
	uint8 first_marks[KB_MAX_TIERS];
	uint8 last_marks[KB_MAX_TIERS];
	uint8 shared[2];
} Piece;

/*
 * The separator for a split before a row; returns its length.  Between leaves
 * it is the shortest prefix that tells the two sides apart.  All but its last
 * column are thus values whose suffixes lie on both sides: the lifted ones.
 */
static int
separator_before(const PageBuilder *builder, int split, Row *row)
{
	int length = page_builder_row(builder, split, row);
	RowSpace before;

	if (builder->level > 0)
		return length;
	length = builder->shared[split];
	if (builder->has_twins)
	{
		page_builder_row(builder, split - 1, &before.row);
		while (length < builder->tree->nkeys &&
			   cell_compare(&builder->type->columns[length], &before.row,
							length, row, length) == 0)
			length++;
	}
	return length + 1;
}

/* Truncate a piece's first row and high key in place, until restore_piece. */
static void
trim_piece(PageBuilder *builder, int from, int to, Piece *piece)
{
	int nsort = builder->type->nsort;
	bool is_split = to < page_builder_entries(builder);
	RowSpace separator;
	int length =
		is_split ? separator_before(builder, to, &separator.row) : nsort;

	*piece = (Piece){.from = from, .end = Min(to + 1, builder->nrows)};
	if (piece->end == from)
		return;
	for (int i = 0; i < builder->type->ncolumns; i++)
	{
		uint8 *marks = builder->columns[i].marks;

		piece->first_marks[i] = marks[from];
		piece->last_marks[i] = marks[piece->end - 1];
		if (is_split && i >= length)
			marks[to] = i < nsort ? MARK_LOW : MARK_NULL;
		if (builder->level > 0 && i < nsort)
			marks[from] = MARK_LOW;
	}
	for (int i = 0; i < 2 && from + i < piece->end; i++)
	{
		piece->shared[i] = builder->shared[from + i];
		if (i == 0 || builder->level > 0)
			builder->shared[from + i] = 0;
	}
}

static void
restore_piece(PageBuilder *builder, const Piece *piece)
{
	for (int i = 0; piece->end > piece->from && i < builder->type->ncolumns;
		 i++)
	{
		builder->columns[i].marks[piece->from] = piece->first_marks[i];
		builder->columns[i].marks[piece->end - 1] = piece->last_marks[i];
	}
	for (int i = 0; i < 2 && piece->from + i < piece->end; i++)
		builder->shared[piece->from + i] = piece->shared[i];
}

/*
 * Count a tier's nodes, note its marks, and find its least and greatest cell.
 */
static Span
survey_tier(const PageBuilder *builder, const Piece *piece, int number,
			Tier *tier)
{
	const BuilderColumn *column = &builder->columns[number];
	Span cells = {PG_INT64_MAX, PG_INT64_MIN};
	unsigned seen = 0;
	int nnodes = 0;

	for (int row = piece->from; row < piece->end; row++)
	{
		nnodes += builder->shared[row] <= number;
		if (likely(column->marks[row] == MARK_VALUE))
		{
			cells.low = Min(cells.low, column->cells[row]);
			cells.high = Max(cells.high, column->cells[row]);
		}
		else
			seen |= 1 << column->marks[row];
	}
	*tier = (Tier){.nnodes = nnodes};
	if (seen & 1 << MARK_LOW)
		tier->flags |= TIER_LOW;
	if (seen & 1 << MARK_NULL)
		tier->flags |= builder->type->columns[number].nulls_first
						   ? TIER_NULL_FIRST
						   : TIER_NULL_LAST;
	return cells;
}

/* Put one value in a dictionary, if there is a page.  Returns the new end. */
static Size
place_value(const RowColumn *info, Datum value, Size entry, Size end, Page page)
{
	if (info->length < 0)
	{
		end = value_align(info, end, value);
		if (page)
		{
			*(uint16 *) (page + entry) = end;
			memcpy(page + end, DatumGetPointer(value), value_size(info, value));
		}
		return end + value_size(info, value);
	}
	if (page && info->by_value)
		*(Datum *) (page + entry) = value;
	else if (page)
		memcpy(page + entry, DatumGetPointer(value), info->length);
	return end;
}

/* Lay out the values that a piece uses, and give them their codes. */
static Size
place_dictionary(PageBuilder *builder, const Piece *piece, int number,
				 Span cells, Tier *tier, Size at, Page page)
{
	const RowColumn *info = &builder->type->columns[number];
	BuilderColumn *column = &builder->columns[number];
	Size stride = dictionary_stride(info);
	Size start = info->length < 0 ? SHORTALIGN(at) : MAXALIGN(at);
	int count = 0;

	for (int64 i = cells.low; i <= cells.high; i++)
		column->codes[i] = 0;
	for (int row = piece->from; row < piece->end; row++)
		if (column->marks[row] == MARK_VALUE)
			column->codes[column->cells[row]] = 1;
	for (int64 i = cells.low; i <= cells.high; i++)
		count += column->codes[i];

	tier->flags |= TIER_DICTIONARY;
	tier->dictionary.start = start;
	tier->dictionary.count = count;
	at = start + count * stride;
	count = 0;
	for (int64 i = cells.low; i <= cells.high; i++)
		if (column->codes[i])
		{
			at = place_value(info, column->values[i], start + count * stride,
							 at, page);
			column->codes[i] = count++;
		}
	return at;
}

/* Keys get a width that vector instructions can filter. */
static int
code_width(const Tier *tier, uint64 nvalues, bool is_key)
{
	uint64 ncodes = nvalues + tier_first_value_code(tier) +
					((tier->flags & TIER_NULL_LAST) != 0);
	int width = ncodes <= 1 ? 0 : pg_leftmost_one_pos64(ncodes - 1) / 8 + 1;

	return is_key && width > 2 ? (int) pg_nextpower2_32(width) : width;
}

/*
 * Writes eight bytes, so codes must be written in order and before what
 * follows.
 */
static inline void
put_code(char *to, uint64 code)
{
	code = little_endian64(code);
	memcpy(to, &code, 8);
}

static void
write_codes(const PageBuilder *builder, const Piece *piece, int number,
			const Tier *tier, Page page)
{
	const BuilderColumn *column = &builder->columns[number];
	bool descending = builder->type->columns[number].descending;
	uint64 first = tier_first_value_code(tier);
	uint64 null_code = tier_null_code(tier);
	int width = tier->width;
	char *to = page + tier->codes;

	for (int row = piece->from; width > 0 && row < piece->end; row++)
	{
		uint64 cell = column->cells[row];
		uint64 code;

		if (unlikely(column->marks[row] != MARK_VALUE))
			code = column->marks[row] == MARK_LOW ? 0 : null_code;
		else if (column->has_dictionary)
			code = first + column->codes[cell];
		else
			code = first + (descending ? tier->base - cell : cell - tier->base);

		/* A row that shares the node overwrites it with the same code. */
		to += builder->shared[row] <= number ? width : 0;
		put_code(to - width, code);
	}
	memset(to, 0, 8);
}

static void
write_children(const PageBuilder *builder, const Piece *piece, int number,
			   uint16 *children)
{
	int nnodes = 0;
	int nchildren = 0;

	for (int row = piece->from; row < piece->end; row++)
	{
		children[nnodes] = nchildren;
		nnodes += builder->shared[row] <= number;
		nchildren += builder->shared[row] <= number + 1;
	}
	children[nnodes] = nchildren;
}

/* Work out a piece's trie and return its size.  Write it if there is a page. */
static Size
lay_out(PageBuilder *builder, int from, int to, Page page)
{
	int ntiers = builder->type->ncolumns;
	Size at = TRIE_TIERS_START + ntiers * sizeof(Tier);
	Tier tiers[KB_MAX_TIERS];
	Span cells[KB_MAX_TIERS];
	Piece piece;

	trim_piece(builder, from, to, &piece);
	for (int i = 0; i < ntiers; i++)
		cells[i] = survey_tier(builder, &piece, i, &tiers[i]);
	for (int i = 0; i < ntiers; i++)
	{
		Tier *tier = &tiers[i];
		uint64 nvalues = 0;

		if (builder->columns[i].has_dictionary)
		{
			at = place_dictionary(builder, &piece, i, cells[i], tier, at, page);
			nvalues = tier->dictionary.count;
		}
		else if (cells[i].low <= cells[i].high)
		{
			tier->base = builder->type->columns[i].descending ? cells[i].high
															  : cells[i].low;
			nvalues = (uint64) cells[i].high - (uint64) cells[i].low + 1;
		}
		tier->width = code_width(tier, nvalues, i < builder->tree->nkeys);
		tier->codes = SHORTALIGN(at);
		at = SHORTALIGN(SHORTALIGN(at) + (Size) tier->nnodes * tier->width);
		if (page)
			write_codes(builder, &piece, i, tier, page);

		if (i + 1 == ntiers || tier->nnodes == tier[1].nnodes)
			continue;
		tier->children = at;
		at += (tier->nnodes + 1) * sizeof(uint16);
		if (page)
			write_children(builder, &piece, i,
						   (uint16 *) (page + tier->children));
	}
	restore_piece(builder, &piece);
	if (page)
		memcpy(page + TRIE_TIERS_START, tiers, ntiers * sizeof(Tier));
	return at;
}

/* Where a piece's trie would end; beyond the page if it has too many rows */
static Size
piece_size(PageBuilder *builder, int from, int to)
{
	return to - from > KB_MAX_ROWS ? 2 * (Size) BLCKSZ
								   : lay_out(builder, from, to, NULL);
}

/*
 * The end of about the longest piece that fits, between low and high.  The
 * piece that ends at low is known to fit.
 */
static int
longest_fit(PageBuilder *builder, int from, int low, int high, Size max_size)
{
	int guess = builder->last_fit == 0
					? high
					: Min(high, Max(from + builder->last_fit, low + 1));

	for (int round = 0; low < high; round++)
	{
		Size size = piece_size(builder, from, guess);

		if (size > max_size)
			high = guess - 1;
		else
		{
			low = guess;
			if (size >= max_size - max_size / 64)
				break;
		}
		guess = round < 6 ? from + (int) ((guess - from) *
										  (max_size - max_size / 128) / size)
						  : (low + high) / 2;
		guess = Min(Max(guess, low + 1), high);
	}
	builder->last_fit = low - from;
	return low;
}

/*
 * Can a prepared builder's entries from a row on be one page, within both
 * limits?  The limit on a row's size lets any three rows share a page, so we
 * never divide two entries of a leaf, or three of the directory.
 */
bool
page_builder_fits(PageBuilder *builder, int from, int max_entries,
				  Size max_size)
{
	int count = page_builder_entries(builder) - from;

	Assert(page_builder_is_prepared(builder));
	return count <= (builder->level == 0 ? 2 : 3) ||
		   (count <= max_entries &&
			piece_size(builder, from, from + count) <= max_size);
}

/*
 * Where to end the piece that begins at a row of a prepared builder; the number
 * of entries if all the rest fits.  We give up a little room for a split that
 * needs a shorter separator.  A piece of the directory keeps two entries and
 * leaves two, which is what bounds the tree's height.
 */
int
page_builder_split_point(PageBuilder *builder, int from, int max_entries,
						 Size max_size)
{
	int fewest = builder->level == 0 ? 1 : 2;
	int high = Min(from + max_entries, page_builder_entries(builder) - fewest);
	int end;
	int best;

	Assert(page_builder_is_prepared(builder));
	if (page_builder_fits(builder, from, max_entries, max_size))
		return page_builder_entries(builder);
	end = longest_fit(builder, from, from + fewest, high, max_size);

	best = end;
	for (int split = end - 1; split > end - (end - from) / 16; split--)
		if (builder->shared[split] < builder->shared[best])
			best = split;
	return best == end || piece_size(builder, from, best) <= max_size ? best
																	  : end;
}

/*
 * Write a piece of a prepared builder into a page image, with an empty tail.
 * The piece must be one that page_builder_split_point chose, or known to fit.
 */
void
page_builder_encode(PageBuilder *builder, int from, int to, PageLinks links,
					Page image)
{
	TrieHead *head = trie_head(image);
	Size size;

	Assert(page_builder_is_prepared(builder));
	Assert(from <= to && to <= builder->nrows);

	/* A damaged page can yield rows that no insert would have let in. */
	require_rule(
		to - from > 3 || piece_size(builder, from, to) <= TRIE_MAX_SIZE,
		builder->tree->store.index, links.left, "three rows must fit a page");
	page_init(image, KB_PAGE_TRIE, builder->level, STORE_FIRST_OWNER);
	size = lay_out(builder, from, to, image);
	page_tag(image)->right = links.right;
	head->left = links.left;
	head->flags = (links.split_pending ? HEAD_SPLIT_PENDING : 0) |
				  (builder->has_twins ? HEAD_TWINS : 0) |
				  (builder->keeps_placeholders ? HEAD_PLACEHOLDERS : 0);
	head->slots = size;
	((PageHeader) image)->pd_lower = size;
}
