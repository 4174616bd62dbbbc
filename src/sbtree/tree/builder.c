/*
 * builder.c
 *	  Writing a tree from left to right, from new entries and old subtrees.
 *
 * Each level queues up to two nodes' worth of entries.  If they overflow a node
 * when an old subtree comes next, they are split evenly; if they would make too
 * small a node, the subtree is opened and they merge with its entries.  The
 * pages are unreachable until the caller publishes the root.
 */
#include "postgres.h"

#include "port/pg_bitutils.h"

#include "core/storage/storage.h"
#include "sbtree/tree/node.h"

/* An entry that is not yet in a node */
typedef struct Queued
{
	int end;	/* in the level's bytes */
	int shared; /* bytes in common with the entry before */
} Queued;

typedef struct Level
{
	StringInfoData bytes;
	Queued *queued;
	int count;
	int room;
	int size; /* about what they take when stored */
} Level;

struct Builder
{
	const SbIndex *sb;
	uint8 kind;
	int page_rows;
	Summarizer summarize;
	void *argument;
	int nlevels;
	Level levels[SB_MAX_HEIGHT];
	StringInfoData stored;
};

/* Start a tree of a kind of page.  The argument is for the summarizer. */
Builder *
builder_begin(const SbIndex *sb, uint8 kind, Summarizer summarize,
			  void *argument)
{
	Builder *builder = palloc0(sizeof(Builder));

	builder->sb = sb;
	builder->kind = kind;
	builder->page_rows = page_rows_of(sb);
	builder->summarize = summarize;
	builder->argument = argument;
	initStringInfo(&builder->stored);
	return builder;
}

static inline Bytes
queued_entry(const Level *level, int i)
{
	int start = i > 0 ? level->queued[i - 1].end : 0;

	return (Bytes){level->bytes.data + start, level->queued[i].end - start};
}

static inline int
stored_size(int length, int shared)
{
	return 2 + length - shared;
}

/* The last page is written first, so that each can link to the next. */
static BlockNumber
write_pages(const Builder *builder, int level)
{
	Bytes rest = bytes_of(&builder->stored);
	BlockNumber block = InvalidBlockNumber;

	while (rest.length > 0)
	{
		int start = (rest.length - 1) / PAGE_BODY_SIZE * PAGE_BODY_SIZE;
		PGAlignedBlock image;
		Buffer buffer;

		page_fill(image.data, builder->kind, level,
				  (Bytes){rest.data + start, rest.length - start});
		page_tag(image.data)->right = block;
		compat_vacuum_delay_point();
		buffer = store_allocate(&builder->sb->store);
		write_page(builder->sb->index, buffer, image.data);
		block = BufferGetBlockNumber(buffer);
		UnlockReleaseBuffer(buffer);
		rest.length = start;
	}
	return block;
}

/* Encode the first entries, two at least, within limits.  Returns how many. */
static int
encode_node(Builder *builder, const Level *level, int max_size, int max_count)
{
	StringInfo stored = &builder->stored;
	int count = 0;

	stored->len = 0;
	for (; count < level->count && count < max_count; count++)
	{
		Bytes entry = queued_entry(level, count);
		int shared = count > 0 ? level->queued[count].shared : 0;
		int before = stored->len;

		put_unsigned(stored, shared);
		put_unsigned(stored, entry.length - shared);
		put_chunks(stored, (Bytes){entry.data + shared, entry.length - shared});
		if (stored->len > max_size && count >= 2)
		{
			stored->len = before;
			break;
		}
	}
	return count;
}

static void
drop_entries(Level *level, int count)
{
	int length = level->queued[count - 1].end;

	Assert(count > 0 && count <= level->count);
	for (int i = 0; i < count; i++)
		level->size -=
			stored_size(queued_entry(level, i).length, level->queued[i].shared);
	level->count -= count;
	level->bytes.len -= length;
	memmove(level->bytes.data, level->bytes.data + length, level->bytes.len);
	for (int i = 0; i < level->count; i++)
		level->queued[i] = (Queued){level->queued[count + i].end - length,
									level->queued[count + i].shared};
}

/* Write the node that was just encoded, and tell its parent. */
static void
write_node(Builder *builder, int number, int count)
{
	Level *level = &builder->levels[number];
	Origin origin = {builder->sb->index, write_pages(builder, number)};
	Bytes *entries = palloc(count * sizeof(Bytes));
	StringInfoData parent;

	for (int i = 0; i < count; i++)
		entries[i] = queued_entry(level, i);
	initStringInfo(&parent);
	builder->summarize(builder->argument, &origin, number, entries, count,
					   &parent);
	drop_entries(level, count);
	builder_add(builder, number + 1, bytes_of(&parent));
	pfree(parent.data);
	pfree(entries);
}

static Level *
level_with_room(Builder *builder, int number)
{
	Level *level;

	if (number >= SB_MAX_HEIGHT)
		elog(ERROR, "sbtree has grown too high");
	level = &builder->levels[number];
	if (level->room == 0)
	{
		initStringInfo(&level->bytes);
		level->room = 64;
		level->queued = palloc(level->room * sizeof(Queued));
		builder->nlevels = Max(builder->nlevels, number + 1);
	}
	else if (level->count == level->room)
	{
		level->room *= 2;
		level->queued = repalloc(level->queued, level->room * sizeof(Queued));
	}
	return level;
}

static inline int
shared_length(Bytes a, Bytes b)
{
	int limit = Min(a.length, b.length);
	int shared = 0;

	for (; shared + 8 <= limit; shared += 8)
	{
		uint64 x;
		uint64 y;

		memcpy(&x, a.data + shared, 8);
		memcpy(&y, b.data + shared, 8);
		if (x != y)
			return shared + pg_rightmost_one_pos64(little_endian64(x ^ y)) / 8;
	}
	while (shared < limit && a.data[shared] == b.data[shared])
		shared++;
	return shared;
}

/*
 * Add the next entry at a level: 0 for a leaf's, or higher for an old subtree
 * that builder_can_share has allowed.  May write pages; none stays locked.
 */
void
builder_add(Builder *builder, int number, Bytes entry)
{
	Level *level = level_with_room(builder, number);
	int shared =
		level->count > 0
			? shared_length(queued_entry(level, level->count - 1), entry)
			: 0;

	put_room(&level->bytes, entry.length + NODE_CHUNK);
	put_bytes(&level->bytes, entry);
	level->queued[level->count++] = (Queued){level->bytes.len, shared};
	level->size += stored_size(entry.length, shared);

	if ((level->size > 2 * PAGE_BODY_SIZE && level->count >= 4) ||
		level->count >= 2 * builder->page_rows)
		write_node(
			builder, number,
			encode_node(builder, level, PAGE_BODY_SIZE, builder->page_rows));
}

static int
fill_node(Builder *builder, const Level *level)
{
	return encode_node(builder, level, PAGE_BODY_SIZE, builder->page_rows);
}

/* Write all that a level holds, in nodes of about the same size. */
static void
flush_level(Builder *builder, int number)
{
	Level *level = &builder->levels[number];

	while (level->count > 0)
	{
		int count = fill_node(builder, level);

		if (count < level->count)
		{
			note_reshaping("split", number);
			count = encode_node(builder, level, PAGE_BODY_SIZE,
								Max(Min(count, (level->count + 1) / 2), 2));
		}
		write_node(builder, number, count);
	}
}

/*
 * May an old inner entry of this level come next, with its subtree as it is?
 * If so, all that is queued below the level has been written.  If not, the
 * caller adds the entries of its child.
 */
bool
builder_can_share(Builder *builder, int number)
{
	for (int below = 0; below < number; below++)
	{
		const Level *level = &builder->levels[below];

		if (level->count > 0 && level->size < PAGE_BODY_SIZE / 3 &&
			level->count < builder->page_rows / 2)
		{
			note_reshaping("merge", below);
			return false;
		}
		flush_level(builder, below);
	}
	return true;
}

/*
 * Add a whole tree that was built apart, and whose keys come next.  Only its
 * root is written again; the old root's pages are added to the list.
 */
void
builder_graft(Builder *builder, Root root, Blocks *replaced)
{
	TreeNode node = {0};

	if (root.block == InvalidBlockNumber)
		return;
	node_read(&node, builder->sb, builder->kind, root.block, (int) root.level,
			  replaced);
	for (int below = 0; below < node.level; below++)
		flush_level(builder, below);
	while (node_next(&node))
		builder_add(builder, node.level, bytes_of(&node.entry));
	node_free(&node);
}

/* Write all that is queued, and return the root. */
Root
builder_finish(Builder *builder)
{
	for (int number = 0; number < builder->nlevels; number++)
	{
		const Level *level = &builder->levels[number];

		if (number > 0 && number == builder->nlevels - 1 &&
			fill_node(builder, level) == level->count)
			return (Root){write_pages(builder, number), number};
		flush_level(builder, number);
	}
	return (Root){.block = InvalidBlockNumber};
}
