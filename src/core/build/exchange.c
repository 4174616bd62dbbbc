/*
 * exchange.c
 *	  Letters between the members of a crew.
 *
 * Mail goes in rounds: all members send, all call mail_deliver, and each then
 * receives until it has nothing left.  Letters come in the order of their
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

typedef struct Mailbox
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
} Mailbox;

static Mailbox *
mailbox_of(Crew *crew)
{
	MemoryContext old;
	Mailbox *box = crew->mailbox;

	if (likely(box != NULL))
		return box;
	old = MemoryContextSwitchTo(MemoryContextGetParent(crew->scratch));
	box = palloc0(offsetof(Mailbox, outboxes) + crew->size * sizeof(Outbox));
	box->context = CurrentMemoryContext;
	initStringInfo(&box->bag);
	initStringInfo(&box->row);
	for (int i = 0; i < crew->size; i++)
		initStringInfo(&box->outboxes[i].bag);
	MemoryContextSwitchTo(old);
	return crew->mailbox = box;
}

static const char *
file_name(char name[MAXPGPATH], int round, int from, int to)
{
	snprintf(name, MAXPGPATH, "mail%d-%d-%d", round, from, to);
	return name;
}

static void
post_bag(Crew *crew, int to)
{
	Mailbox *box = crew->mailbox;
	Outbox *outbox = &box->outboxes[to];

	if (outbox->file == NULL)
	{
		MemoryContext old = MemoryContextSwitchTo(box->context);
		char name[MAXPGPATH];

		outbox->file = BufFileCreateFileSet(
			&crew->files->fs, file_name(name, box->round, crew->member, to));
		MemoryContextSwitchTo(old);
	}
	BufFileWrite(outbox->file, &outbox->bag.len, sizeof(int));
	BufFileWrite(outbox->file, outbox->bag.data, outbox->bag.len);
	outbox->bag.len = 0;
}

/* To another member */
void
mail_send(Crew *crew, int to, Bytes letter)
{
	StringInfo bag = &mailbox_of(crew)->outboxes[to].bag;

	Assert(to != crew->member && to < crew->size);
	put_sized(bag, letter);
	if (bag->len >= BAG_SIZE)
		post_bag(crew, to);
}

/* End a round of sending, and wait for the others to. */
void
mail_deliver(Crew *crew)
{
	Mailbox *box = mailbox_of(crew);

	Assert(box->inbox == NULL);
	for (int to = 0; to < crew->size; to++)
	{
		Outbox *outbox = &box->outboxes[to];

		if (outbox->bag.len > 0)
			post_bag(crew, to);
		if (outbox->file != NULL)
			BufFileClose(outbox->file);
		outbox->file = NULL;
	}
	box->round++;
	box->sender = 0;
	crew_meet(crew);
}

/* Returns false at the end of the file. */
static bool
read_bag(Mailbox *box)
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
next_inbox(Crew *crew)
{
	Mailbox *box = crew->mailbox;
	MemoryContext old = MemoryContextSwitchTo(box->context);

	if (box->inbox != NULL)
	{
		BufFileClose(box->inbox);
		BufFileDeleteFileSet(&crew->files->fs, box->inbox_name, false);
		box->inbox = NULL;
	}
	for (; box->inbox == NULL && box->sender < crew->size; box->sender++)
		if (box->sender != crew->member)
			box->inbox =
				BufFileOpenFileSet(&crew->files->fs,
								   file_name(box->inbox_name, box->round - 1,
											 box->sender, crew->member),
								   O_RDONLY, true);
	MemoryContextSwitchTo(old);
	return box->inbox != NULL;
}

/* The next letter, unaligned and good until the next call; false at the end */
bool
mail_receive(Crew *crew, Bytes *letter)
{
	Mailbox *box = crew->mailbox;

	while (box->unread.at == box->unread.end)
		if (!(box->inbox && read_bag(box)) && !next_inbox(crew))
			return false;
	*letter = get_sized(&box->unread);
	return true;
}

Bytes
row_to_letter(const RowType *type, const Row *row, StringInfo space)
{
	space->len = 0;
	space->len = (int) row_pack(
		type, row, put_room(space, (int) row_packed_size(type, row)));
	return bytes_of(space);
}

/* The letter must be aligned.  The row points into it. */
void
row_from_letter(const RowType *type, Bytes letter, Row *row)
{
	if (!row_unpack(type, type->ncolumns, letter.data,
					letter.data + letter.length, row))
		elog(ERROR, "a parallel worker's row is malformed");
}

void
mail_send_row(Crew *crew, int to, const RowType *type, const Row *row)
{
	mail_send(crew, to, row_to_letter(type, row, &mailbox_of(crew)->row));
}

/* The row is good until the next is sent or received. */
bool
mail_receive_row(Crew *crew, const RowType *type, Row *row)
{
	StringInfo aligned = &crew->mailbox->row;
	Bytes letter;

	if (!mail_receive(crew, &letter))
		return false;
	set_bytes(aligned, letter);
	row_from_letter(type, bytes_of(aligned), row);
	return true;
}
