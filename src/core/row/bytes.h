/*
 * bytes.h
 *	  Writing and reading strings of bytes that have no alignment.
 *
 * The put_ functions append to a StringInfo, and the get_ functions read the
 * same from a Reader.
 *
 * A reader never runs past its end: what it reads may come from a damaged page.
 */
#ifndef MVBT_CORE_ROW_BYTES_H
#define MVBT_CORE_ROW_BYTES_H

#include "lib/stringinfo.h"
#include "storage/block.h"
#include "utils/relcache.h"

typedef struct Bytes
{
	const char *data;
	int length;
} Bytes;

/* Where bytes came from, for the error if they make no sense */
typedef struct Origin
{
	Relation index;
	BlockNumber block;
} Origin;

typedef struct Reader
{
	const char *at;
	const char *end;
	const Origin *origin; /* NULL if the bytes never were on a page */
} Reader;

/* Gives each distinct string a number, counting from 0 */
typedef struct ByteSet ByteSet;

#define MAX_VARINT_SIZE 10

extern void report_malformed(const Origin *origin)
	__attribute__((noreturn, cold));

/* No function gets the reader's address, so it can stay in registers. */
#define reader_fail(reader) report_malformed((reader)->origin)

extern ByteSet *byte_set_create(void);
extern int byte_set_add(ByteSet *set, Bytes bytes);
extern int byte_set_count(const ByteSet *set);
extern Bytes byte_set_get(const ByteSet *set, int number);

static inline Bytes
bytes_of(const StringInfoData *buffer)
{
	return (Bytes){buffer->data, buffer->len};
}

static inline bool
bytes_equal(Bytes a, Bytes b)
{
	if (a.length != b.length)
		return false;
	if (a.length <= 1)
		return a.length == 0 || a.data[0] == b.data[0];
	return memcmp(a.data, b.data, a.length) == 0;
}

/* Room for more bytes; the caller adds what it uses to the length. */
static inline char *
put_room(StringInfo to, int length)
{
	if (unlikely(length >= to->maxlen - to->len))
		enlargeStringInfo(to, length);
	return to->data + to->len;
}

static inline void
put_byte(StringInfo to, int byte)
{
	*put_room(to, 1) = (char) byte;
	to->len++;
}

static inline void
put_bytes(StringInfo to, Bytes bytes)
{
	if (bytes.length > 0)
		memcpy(put_room(to, bytes.length), bytes.data, bytes.length);
	to->len += bytes.length;
}

static inline void
set_bytes(StringInfo to, Bytes bytes)
{
	to->len = 0;
	put_bytes(to, bytes);
}

/* Seven bits a byte, the lowest first */
static inline void
put_unsigned(StringInfo to, uint64 number)
{
	char *at = put_room(to, MAX_VARINT_SIZE);

	for (; number >= 0x80; number >>= 7)
		*at++ = (char) (number | 0x80);
	*at++ = (char) number;
	to->len = (int) (at - to->data);
}

/* Small numbers of either sign become small unsigned ones. */
static inline uint64
zigzag(int64 number)
{
	return (uint64) number << 1 ^ (uint64) (number >> 63);
}

static inline int64
unzigzag(uint64 number)
{
	return (int64) (number >> 1 ^ (0 - (number & 1)));
}

static inline void
put_signed(StringInfo to, int64 number)
{
	put_unsigned(to, zigzag(number));
}

/* Bytes after their length */
static inline void
put_sized(StringInfo to, Bytes bytes)
{
	put_unsigned(to, bytes.length);
	put_bytes(to, bytes);
}

static inline Reader
reader_of(Bytes bytes, const Origin *origin)
{
	return (Reader){bytes.data, bytes.data + bytes.length, origin};
}

static inline Bytes
reader_rest(const Reader *reader)
{
	return (Bytes){reader->at, (int) (reader->end - reader->at)};
}

static inline Bytes
get_bytes(Reader *reader, uint64 length)
{
	Bytes bytes = {reader->at, (int) length};

	if (unlikely(length > (uint64) (reader->end - reader->at)))
		reader_fail(reader);
	reader->at += length;
	return bytes;
}

static inline uint8
get_byte(Reader *reader)
{
	return (uint8) *get_bytes(reader, 1).data;
}

static inline uint64
get_unsigned(Reader *reader)
{
	const char *at = reader->at;
	uint64 number = 0;

	if (likely(at < reader->end && (uint8) *at < 0x80))
		return (uint8) *reader->at++;
	for (int shift = 0; shift < 64 && at < reader->end; shift += 7)
	{
		uint8 byte = *at++;

		number |= (uint64) (byte & 0x7F) << shift;
		if (byte < 0x80)
		{
			reader->at = at;
			return number;
		}
	}
	reader_fail(reader);
}

static inline int64
get_signed(Reader *reader)
{
	return unzigzag(get_unsigned(reader));
}

static inline Bytes
get_sized(Reader *reader)
{
	return get_bytes(reader, get_unsigned(reader));
}

#endif /* MVBT_CORE_ROW_BYTES_H */
