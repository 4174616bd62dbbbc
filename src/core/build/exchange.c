/*
 * exchange.c
 *	  Messages between the participants of a parallel build.
 *
 * They go in rounds: all participants send, all call exchange_deliver, and each
 * then receives until it has nothing left.  Messages come in the order of their
 * senders, and each sender's in the order sent.  They wait in temporary files,
 * so no participant ever waits for another to read.
 */
#include "postgres.h"

#include <fcntl.h>

#include "miscadmin.h"
#include "storage/buffile.h"
#include "utils/memutils.h"

#include "core/build/parallel.h"

/* A file is a series of chunks, each a length and whole messages. */
#define CHUNK_SIZE (BLCKSZ / 2)

typedef struct Outgoing
{
	BufFile *file;
	StringInfoData chunk;
} Outgoing;

typedef struct Exchange
{
	MemoryContext context;
	int round;	/* that is being sent; the one before is being received */
	int sender; /* the next to receive from */
	BufFile *incoming;
	char incoming_name[MAXPGPATH];
	StringInfoData chunk;
	Reader unread;
	StringInfoData row;
	Outgoing outgoing[FLEXIBLE_ARRAY_MEMBER];
} Exchange;

static Exchange *
exchange_of(ParallelBuild *parallel)
{
	MemoryContext old;
	Exchange *exchange = parallel->exchange;

	if (likely(exchange != NULL))
		return exchange;
	old = MemoryContextSwitchTo(MemoryContextGetParent(parallel->scratch));
	exchange = palloc0(offsetof(Exchange, outgoing) +
					   parallel->nparticipants * sizeof(Outgoing));
	exchange->context = CurrentMemoryContext;
	initStringInfo(&exchange->chunk);
	initStringInfo(&exchange->row);
	for (int i = 0; i < parallel->nparticipants; i++)
		initStringInfo(&exchange->outgoing[i].chunk);
	MemoryContextSwitchTo(old);
	return parallel->exchange = exchange;
}

static const char *
file_name(char name[MAXPGPATH], int round, int from, int to)
{
	snprintf(name, MAXPGPATH, "exchange%d-%d-%d", round, from, to);
	return name;
}

static void
write_chunk(ParallelBuild *parallel, int to)
{
	Exchange *exchange = parallel->exchange;
	Outgoing *out = &exchange->outgoing[to];

	if (out->file == NULL)
	{
		MemoryContext old = MemoryContextSwitchTo(exchange->context);
		char name[MAXPGPATH];

		out->file = BufFileCreateFileSet(
			&parallel->files->fs,
			file_name(name, exchange->round, parallel->participant, to));
		MemoryContextSwitchTo(old);
	}
	BufFileWrite(out->file, &out->chunk.len, sizeof(int));
	BufFileWrite(out->file, out->chunk.data, out->chunk.len);
	out->chunk.len = 0;
}

/* Send a copy of a message to another participant, in this round. */
void
exchange_send(ParallelBuild *parallel, int to, Bytes message)
{
	StringInfo chunk = &exchange_of(parallel)->outgoing[to].chunk;

	Assert(to != parallel->participant && to < parallel->nparticipants);
	put_sized(chunk, message);
	if (chunk->len >= CHUNK_SIZE)
		write_chunk(parallel, to);
}

/*
 * End a round of sending, and wait until all participants have.  What came in
 * the round before must have been received.
 */
void
exchange_deliver(ParallelBuild *parallel)
{
	Exchange *exchange = exchange_of(parallel);

	Assert(exchange->incoming == NULL);
	for (int to = 0; to < parallel->nparticipants; to++)
	{
		Outgoing *out = &exchange->outgoing[to];

		if (out->chunk.len > 0)
			write_chunk(parallel, to);
		if (out->file != NULL)
			BufFileClose(out->file);
		out->file = NULL;
	}
	exchange->round++;
	exchange->sender = 0;
	parallel_build_barrier(parallel);
}

/* Returns false at the end of the file. */
static bool
read_chunk(Exchange *exchange)
{
	int length;
	Size nread = BufFileRead(exchange->incoming, &length, sizeof(int));

	CHECK_FOR_INTERRUPTS();
	if (nread == 0)
		return false;
	if (nread != sizeof(int) ||
		BufFileRead(exchange->incoming, put_room(&exchange->chunk, length),
					length) != (Size) length)
		ereport(ERROR, (errcode_for_file_access(),
						errmsg("could not read from temporary file")));
	exchange->unread = reader_of((Bytes){exchange->chunk.data, length}, NULL);
	return true;
}

/* Delete the file that has been read, and open the next sender's, if any. */
static bool
open_next_file(ParallelBuild *parallel)
{
	Exchange *exchange = parallel->exchange;
	MemoryContext old = MemoryContextSwitchTo(exchange->context);

	if (exchange->incoming != NULL)
	{
		BufFileClose(exchange->incoming);
		BufFileDeleteFileSet(&parallel->files->fs, exchange->incoming_name,
							 false);
		exchange->incoming = NULL;
	}
	for (; exchange->incoming == NULL &&
		   exchange->sender < parallel->nparticipants;
		 exchange->sender++)
		if (exchange->sender != parallel->participant)
			exchange->incoming = BufFileOpenFileSet(
				&parallel->files->fs,
				file_name(exchange->incoming_name, exchange->round - 1,
						  exchange->sender, parallel->participant),
				O_RDONLY, true);
	MemoryContextSwitchTo(old);
	return exchange->incoming != NULL;
}

/*
 * Get the next message of the round that was last delivered; false at its end.
 * The message is unaligned, and good until the next call.
 */
bool
exchange_receive(ParallelBuild *parallel, Bytes *message)
{
	Exchange *exchange = parallel->exchange;

	Assert(exchange != NULL && exchange->round > 0);
	while (exchange->unread.at == exchange->unread.end)
		if (!(exchange->incoming && read_chunk(exchange)) &&
			!open_next_file(parallel))
			return false;
	*message = get_sized(&exchange->unread);
	return true;
}

/* Pack a row into some space, which it overwrites. */
Bytes
row_to_message(const RowType *type, const Row *row, StringInfo space)
{
	space->len = 0;
	space->len = (int) row_pack(
		type, row, put_room(space, (int) row_packed_size(type, row)));
	return bytes_of(space);
}

/* Unpack a row from an aligned message, which it then points into. */
void
row_from_message(const RowType *type, Bytes message, Row *row)
{
	if (!row_unpack(type, type->ncolumns, message.data,
					message.data + message.length, row))
		elog(ERROR, "a parallel worker's row is malformed");
}

/* As exchange_send, for a row */
void
exchange_send_row(ParallelBuild *parallel, int to, const RowType *type,
				  const Row *row)
{
	exchange_send(parallel, to,
				  row_to_message(type, row, &exchange_of(parallel)->row));
}

/* As exchange_receive.  The row is good until the next is sent or received. */
bool
exchange_receive_row(ParallelBuild *parallel, const RowType *type, Row *row)
{
	StringInfo aligned = &parallel->exchange->row;
	Bytes message;

	if (!exchange_receive(parallel, &message))
		return false;
	set_bytes(aligned, message);
	row_from_message(type, bytes_of(aligned), row);
	return true;
}
