/*
 * encode.c
 *	  Cutting a sealed draft into pieces, and writing each as a trie.
 *
 * A piece is named by its entries, from <= row < to.  Its page holds row "to"
 * as well, cut short, for its high key.  In the directory its first row loses
 * its separator, which the level above keeps.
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
 * The separator for a cut before a row; returns its length.  Between leaves it
 * is the shortest prefix that tells the two sides apart.  All but its last
 * column are thus values whose suffixes lie on both sides: the lifted ones.
 */
int
draft_separator(const Draft *draft, int cut, Row *row)
{
	int length = draft_row(draft, cut, row);
	RowSpace before;

	if (draft->level > 0)
		return length;
	length = draft->shared[cut];
	if (draft->has_twins)
	{
		draft_row(draft, cut - 1, &before.row);
		while (length < draft->tree->nkeys &&
			   cell_compare(&draft->type->columns[length], &before.row, length,
							row, length) == 0)
			length++;
	}
	return length + 1;
}

static void
trim_piece(Draft *draft, int from, int to, Piece *piece)
{
	int nsort = draft->type->nsort;
	bool is_cut = to < draft_entries(draft);
	RowSpace separator;
	int length = is_cut ? draft_separator(draft, to, &separator.row) : nsort;

	*piece = (Piece){.from = from, .end = Min(to + 1, draft->nrows)};
	if (piece->end == from)
		return;
	for (int i = 0; i < draft->type->ncolumns; i++)
	{
		uint8 *marks = draft->columns[i].marks;

		piece->first_marks[i] = marks[from];
		piece->last_marks[i] = marks[piece->end - 1];
		if (is_cut && i >= length)
			marks[to] = i < nsort ? MARK_LOW : MARK_NULL;
		if (draft->level > 0 && i < nsort)
			marks[from] = MARK_LOW;
	}
	for (int i = 0; i < 2 && from + i < piece->end; i++)
	{
		piece->shared[i] = draft->shared[from + i];
		if (i == 0 || draft->level > 0)
			draft->shared[from + i] = 0;
	}
}

static void
restore_piece(Draft *draft, const Piece *piece)
{
	for (int i = 0; piece->end > piece->from && i < draft->type->ncolumns; i++)
	{
		draft->columns[i].marks[piece->from] = piece->first_marks[i];
		draft->columns[i].marks[piece->end - 1] = piece->last_marks[i];
	}
	for (int i = 0; i < 2 && piece->from + i < piece->end; i++)
		draft->shared[piece->from + i] = piece->shared[i];
}

/*
 * Count a tier's nodes, note its marks, and find its least and greatest cell.
 */
static Span
survey_tier(const Draft *draft, const Piece *piece, int number, Tier *tier)
{
	const DraftColumn *column = &draft->columns[number];
	Span cells = {PG_INT64_MAX, PG_INT64_MIN};
	unsigned seen = 0;
	int nnodes = 0;

	for (int row = piece->from; row < piece->end; row++)
	{
		nnodes += draft->shared[row] <= number;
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
		tier->flags |= draft->type->columns[number].nulls_first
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
place_dictionary(Draft *draft, const Piece *piece, int number, Span cells,
				 Tier *tier, Size at, Page page)
{
	const RowColumn *info = &draft->type->columns[number];
	DraftColumn *column = &draft->columns[number];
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
write_codes(const Draft *draft, const Piece *piece, int number,
			const Tier *tier, Page page)
{
	const DraftColumn *column = &draft->columns[number];
	bool descending = draft->type->columns[number].descending;
	uint64 first = tier_first_value_code(tier);
	uint64 null_code =
		tier->flags & TIER_NULL_LAST ? tier_top_code(tier) : first - 1;
	int width = tier->width;
	char *to = page + tier->codes;

	for (int row = piece->from; width > 0 && row < piece->end; row++)
	{
		uint64 cell = column->cells[row];
		uint64 code;

		if (unlikely(column->marks[row] != MARK_VALUE))
			code = column->marks[row] == MARK_LOW ? 0 : null_code;
		else if (column->listed)
			code = first + column->codes[cell];
		else
			code = first + (descending ? tier->base - cell : cell - tier->base);

		/* A row that shares the node overwrites it with the same code. */
		to += draft->shared[row] <= number ? width : 0;
		put_code(to - width, code);
	}
	memset(to, 0, 8);
}

static void
write_children(const Draft *draft, const Piece *piece, int number,
			   uint16 *children)
{
	int nnodes = 0;
	int nchildren = 0;

	for (int row = piece->from; row < piece->end; row++)
	{
		children[nnodes] = nchildren;
		nnodes += draft->shared[row] <= number;
		nchildren += draft->shared[row] <= number + 1;
	}
	children[nnodes] = nchildren;
}

/* Work out a piece's trie and return its size.  Write it if there is a page. */
static Size
lay_out(Draft *draft, int from, int to, Page page)
{
	int ntiers = draft->type->ncolumns;
	Size at = TRIE_TIERS_START + ntiers * sizeof(Tier);
	Tier tiers[KB_MAX_TIERS];
	Span cells[KB_MAX_TIERS];
	Piece piece;

	trim_piece(draft, from, to, &piece);
	for (int i = 0; i < ntiers; i++)
		cells[i] = survey_tier(draft, &piece, i, &tiers[i]);
	for (int i = 0; i < ntiers; i++)
	{
		Tier *tier = &tiers[i];
		uint64 nvalues = 0;

		if (draft->columns[i].listed)
		{
			at = place_dictionary(draft, &piece, i, cells[i], tier, at, page);
			nvalues = tier->dictionary.count;
		}
		else if (cells[i].low <= cells[i].high)
		{
			tier->base = draft->type->columns[i].descending ? cells[i].high
															: cells[i].low;
			nvalues = (uint64) cells[i].high - (uint64) cells[i].low + 1;
		}
		tier->width = code_width(tier, nvalues, i < draft->tree->nkeys);
		tier->codes = SHORTALIGN(at);
		at = SHORTALIGN(SHORTALIGN(at) + (Size) tier->nnodes * tier->width);
		if (page)
			write_codes(draft, &piece, i, tier, page);

		if (i + 1 == ntiers || tier->nnodes == tier[1].nnodes)
			continue;
		tier->children = at;
		at += (tier->nnodes + 1) * sizeof(uint16);
		if (page)
			write_children(draft, &piece, i,
						   (uint16 *) (page + tier->children));
	}
	restore_piece(draft, &piece);
	if (page)
		memcpy(page + TRIE_TIERS_START, tiers, ntiers * sizeof(Tier));
	return at;
}

static Size
draft_size(Draft *draft, int from, int to)
{
	return to - from > KB_MAX_ROWS ? 2 * (Size) BLCKSZ
								   : lay_out(draft, from, to, NULL);
}

/*
 * The end of about the longest piece that fits, from low, which does, to high
 */
static int
longest_fit(Draft *draft, int from, int low, int high, Size max_size)
{
	int guess = draft->last_fit == 0
					? high
					: Min(high, Max(from + draft->last_fit, low + 1));

	for (int round = 0; low < high; round++)
	{
		Size size = draft_size(draft, from, guess);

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
	draft->last_fit = low - from;
	return low;
}

/*
 * Can the rest of a draft be one page, within both limits?  The limit on a
 * row's size lets any three rows share a page, so we never divide two entries
 * of a leaf, or three of the directory.
 */
bool
draft_fits(Draft *draft, int from, int max_entries, Size max_size)
{
	int count = draft_entries(draft) - from;

	return count <= (draft->level == 0 ? 2 : 3) ||
		   (count <= max_entries &&
			draft_size(draft, from, from + count) <= max_size);
}

/*
 * Where to end the piece that begins at a row.  We give up a little room for a
 * cut that lifts fewer values.  A piece of the directory keeps two entries and
 * leaves two, which is what bounds the tree's height.
 */
int
draft_cut(Draft *draft, int from, int max_entries, Size max_size)
{
	int fewest = draft->level == 0 ? 1 : 2;
	int high = Min(from + max_entries, draft_entries(draft) - fewest);
	int end;
	int best;

	if (draft_fits(draft, from, max_entries, max_size))
		return draft_entries(draft);
	end = longest_fit(draft, from, from + fewest, high, max_size);

	best = end;
	for (int cut = end - 1; cut > end - (end - from) / 16; cut--)
		if (draft->shared[cut] < draft->shared[best])
			best = cut;
	return best == end || draft_size(draft, from, best) <= max_size ? best
																	: end;
}

/* The piece must be one that draft_cut chose, or known to fit. */
void
draft_encode(Draft *draft, int from, int to, PageLinks links, Page image)
{
	TrieHead *head = trie_head(image);
	Size size;

	/* A damaged page can yield rows that no insert would have let in. */
	require_rule(to - from > 3 || draft_size(draft, from, to) <= TRIE_MAX_SIZE,
				 draft->tree->store.index, links.left,
				 "three rows must fit a page");
	page_init(image, KB_PAGE_TRIE, draft->level, STORE_FIRST_OWNER);
	size = lay_out(draft, from, to, image);
	page_tag(image)->right = links.right;
	head->left = links.left;
	head->flags = (links.split_pending ? HEAD_SPLIT_PENDING : 0) |
				  (draft->has_twins ? HEAD_TWINS : 0);
	head->slots = size;
	((PageHeader) image)->pd_lower = size;
}
