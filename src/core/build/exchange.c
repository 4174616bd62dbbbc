/*
 * exchange.c
 *	  Letters between the members of a crew.
 *
 * Mail goes in rounds: all members send, all call exchange_deliver, and each
 *then receives until it has nothing left.  Letters come in the order of their
 * senders, and each sender's in the order sent.  They wait in temporary files,
 * so no member ever waits for another to read.
 */
#include "postgres.h"

#include <fcntl.h>

#include "miscadmin.h"
#include "storage/buffile.h"
#include "utils/memutils.h"

#include "core/build/parallel.h"

/* A file is a series of bags, each a length and whole letters. */
#define BAG_SIZE (BLCKSZ / 2)

typedef struct Outbox
{
	BufFile *file;
	StringInfoData bag;
} Outbox;

typedef struct Exchange
{
	MemoryContext context;
	int round;	/* that is being sent; the one before is being received */
	int sender; /* the next to receive from */
	BufFile *inbox;
	char inbox_name[MAXPGPATH];
	StringInfoData bag;
	Reader unread;
	StringInfoData row;
	Outbox outboxes[FLEXIBLE_ARRAY_MEMBER];
} Exchange;

static Exchange *
mailbox_of(ParallelBuild *parallel)
{
	MemoryContext old;
	Exchange *box = parallel->exchange;

	if (likely(box != NULL))
		return box;
	old = MemoryContextSwitchTo(MemoryContextGetParent(parallel->scratch));
	box = palloc0(offsetof(Exchange, outboxes) +
				  parallel->nparticipants * sizeof(Outbox));
	box->context = CurrentMemoryContext;
	initStringInfo(&box->bag);
	initStringInfo(&box->row);
	for (int i = 0; i < parallel->nparticipants; i++)
		initStringInfo(&box->outboxes[i].bag);
	MemoryContextSwitchTo(old);
	return parallel->exchange = box;
}

static const char *
file_name(char name[MAXPGPATH], int round, int from, int to)
{
	snprintf(name, MAXPGPATH, "mail%d-%d-%d", round, from, to);
	return name;
}

static void
post_bag(ParallelBuild *parallel, int to)
{
	Exchange *box = parallel->exchange;
	Outbox *outbox = &box->outboxes[to];

	if (outbox->file == NULL)
	{
		MemoryContext old = MemoryContextSwitchTo(box->context);
		char name[MAXPGPATH];

		outbox->file = BufFileCreateFileSet(
			&parallel->files->fs,
			file_name(name, box->round, parallel->participant, to));
		MemoryContextSwitchTo(old);
	}
	BufFileWrite(outbox->file, &outbox->bag.len, sizeof(int));
	BufFileWrite(outbox->file, outbox->bag.data, outbox->bag.len);
	outbox->bag.len = 0;
}

/* To another member */
void
exchange_send(ParallelBuild *parallel, int to, Bytes letter)
{
	StringInfo bag = &mailbox_of(parallel)->outboxes[to].bag;

	Assert(to != parallel->participant && to < parallel->nparticipants);
	put_sized(bag, letter);
	if (bag->len >= BAG_SIZE)
		post_bag(parallel, to);
}

/* End a round of sending, and wait for the others to. */
void
exchange_deliver(ParallelBuild *parallel)
{
	Exchange *box = mailbox_of(parallel);

	Assert(box->inbox == NULL);
	for (int to = 0; to < parallel->nparticipants; to++)
	{
		Outbox *outbox = &box->outboxes[to];

		if (outbox->bag.len > 0)
			post_bag(parallel, to);
		if (outbox->file != NULL)
			BufFileClose(outbox->file);
		outbox->file = NULL;
	}
	box->round++;
	box->sender = 0;
	parallel_build_barrier(parallel);
}

/* Returns false at the end of the file. */
static bool
read_bag(Exchange *box)
{
	int length;
	Size nread = BufFileRead(box->inbox, &length, sizeof(int));

	CHECK_FOR_INTERRUPTS();
	if (nread == 0)
		return false;
	if (nread != sizeof(int) ||
		BufFileRead(box->inbox, put_room(&box->bag, length), length) !=
			(Size) length)
		ereport(ERROR, (errcode_for_file_access(),
						errmsg("could not read from temporary file")));
	box->unread = reader_of((Bytes){box->bag.data, length}, NULL);
	return true;
}

/* Delete the file that has been read, and open the next sender's, if any. */
static bool
next_inbox(ParallelBuild *parallel)
{
	Exchange *box = parallel->exchange;
	MemoryContext old = MemoryContextSwitchTo(box->context);

	if (box->inbox != NULL)
	{
		BufFileClose(box->inbox);
		BufFileDeleteFileSet(&parallel->files->fs, box->inbox_name, false);
		box->inbox = NULL;
	}
	for (; box->inbox == NULL && box->sender < parallel->nparticipants;
		 box->sender++)
		if (box->sender != parallel->participant)
			box->inbox = BufFileOpenFileSet(
				&parallel->files->fs,
				file_name(box->inbox_name, box->round - 1, box->sender,
						  parallel->participant),
				O_RDONLY, true);
	MemoryContextSwitchTo(old);
	return box->inbox != NULL;
}

/* The next letter, unaligned and good until the next call; false at the end */
bool
exchange_receive(ParallelBuild *parallel, Bytes *letter)
{
	Exchange *box = parallel->exchange;

	while (box->unread.at == box->unread.end)
		if (!(box->inbox && read_bag(box)) && !next_inbox(parallel))
			return false;
	*letter = get_sized(&box->unread);
	return true;
}

Bytes
row_to_message(const RowType *type, const Row *row, StringInfo space)
{
	space->len = 0;
	space->len = (int) row_pack(
		type, row, put_room(space, (int) row_packed_size(type, row)));
	return bytes_of(space);
}

/* The letter must be aligned.  The row points into it. */
void
row_from_message(const RowType *type, Bytes letter, Row *row)
{
	if (!row_unpack(type, type->ncolumns, letter.data,
					letter.data + letter.length, row))
		elog(ERROR, "a parallel worker's row is malformed");
}

void
exchange_send_row(ParallelBuild *parallel, int to, const RowType *type,
				  const Row *row)
{
	exchange_send(parallel, to,
				  row_to_message(type, row, &mailbox_of(parallel)->row));
}

/* The row is good until the next is sent or received. */
bool
exchange_receive_row(ParallelBuild *parallel, const RowType *type, Row *row)
{
	StringInfo aligned = &parallel->exchange->row;
	Bytes letter;

	if (!exchange_receive(parallel, &letter))
		return false;
	set_bytes(aligned, letter);
	row_from_message(type, bytes_of(aligned), row);
	return true;
}
