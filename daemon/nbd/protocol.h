// The numbers of the NBD protocol, and its big-endian encoding.
#pragma once

#include <string>
#include <string_view>

#include "lib/base/units.h"

namespace weft::nbd {

inline constexpr u64 kServerMagic = 0x4e42444d41474943;
inline constexpr u64 kOptionMagic = 0x49484156454f5054;
inline constexpr u64 kOptionReplyMagic = 0x0003e889045565a9;
inline constexpr u32 kRequestMagic = 0x25609513;
inline constexpr u32 kSimpleReplyMagic = 0x67446698;
inline constexpr u32 kChunkMagic = 0x668e33ef;

// Handshake flags.
inline constexpr u16 kFixedNewstyle = 1 << 0;
inline constexpr u16 kNoZeroes = 1 << 1;

// Options.
inline constexpr u32 kOptExportName = 1;
inline constexpr u32 kOptAbort = 2;
inline constexpr u32 kOptList = 3;
inline constexpr u32 kOptStartTls = 5;
inline constexpr u32 kOptInfo = 6;
inline constexpr u32 kOptGo = 7;
inline constexpr u32 kOptStructuredReply = 8;
inline constexpr u32 kOptListMetaContext = 9;
inline constexpr u32 kOptSetMetaContext = 10;

// Replies to options.
inline constexpr u32 kRepAck = 1;
inline constexpr u32 kRepServer = 2;
inline constexpr u32 kRepInfo = 3;
inline constexpr u32 kRepMetaContext = 4;
inline constexpr u32 kRepError = 1U << 31;
inline constexpr u32 kRepUnsupported = kRepError | 1;
inline constexpr u32 kRepInvalid = kRepError | 3;
inline constexpr u32 kRepTlsRequired = kRepError | 5;
inline constexpr u32 kRepUnknown = kRepError | 6;
inline constexpr u32 kRepTooBig = kRepError | 9;

inline constexpr u16 kInfoExport = 0;
inline constexpr u16 kInfoName = 1;
inline constexpr u16 kInfoBlockSize = 3;

// Flags of an export.
inline constexpr u16 kHasFlags = 1 << 0;
inline constexpr u16 kReadOnly = 1 << 1;
inline constexpr u16 kSendFlush = 1 << 2;
inline constexpr u16 kSendFua = 1 << 3;
inline constexpr u16 kSendTrim = 1 << 5;
inline constexpr u16 kSendWriteZeroes = 1 << 6;
inline constexpr u16 kSendDf = 1 << 7;
inline constexpr u16 kCanMultiConn = 1 << 8;
inline constexpr u16 kSendCache = 1 << 10;
inline constexpr u16 kSendFastZero = 1 << 11;

// Commands.
inline constexpr u16 kCmdRead = 0;
inline constexpr u16 kCmdWrite = 1;
inline constexpr u16 kCmdDisconnect = 2;
inline constexpr u16 kCmdFlush = 3;
inline constexpr u16 kCmdTrim = 4;
inline constexpr u16 kCmdCache = 5;
inline constexpr u16 kCmdWriteZeroes = 6;
inline constexpr u16 kCmdBlockStatus = 7;

// Flags of a command.
inline constexpr u16 kFua = 1 << 0;
inline constexpr u16 kNoHole = 1 << 1;
inline constexpr u16 kDontFragment = 1 << 2;
inline constexpr u16 kOneExtent = 1 << 3;
inline constexpr u16 kFastZero = 1 << 4;

// The chunks of a structured reply.
inline constexpr u16 kChunkDone = 1 << 0;
inline constexpr u16 kChunkData = 1;
inline constexpr u16 kChunkBlockStatus = 5;
inline constexpr u16 kChunkError = (1 << 15) | 1;

inline constexpr u32 kErrPermission = 1;
inline constexpr u32 kErrIo = 5;
inline constexpr u32 kErrInvalid = 22;
inline constexpr u32 kErrNoSpace = 28;
inline constexpr u32 kErrShutdown = 108;

inline constexpr std::string_view kAllocationContext = "base:allocation";
inline constexpr u32 kAllocationContextId = 1;
inline constexpr u32 kHoleOfZeros = 3;

inline constexpr size_t kRequestSize = 28;
inline constexpr u64 kLongestString = 4096;
inline constexpr u64 kLargestPayload = 32 * kMiB;
// A refused payload up to this size is read and dropped. A larger one ends the connection.
inline constexpr u64 kLargestSkipped = 2 * kLargestPayload;

template <typename Number>
Number load(const u8* at) {
  Number value = 0;
#pragma GCC unroll 8
  for (size_t i = 0; i < sizeof value; ++i) value = static_cast<Number>(value << 8 | at[i]);
  return value;
}

// Each field is as wide as its type. Returns the end.
template <typename... Numbers>
u8* store(u8* at, Numbers... values) {
  const auto one = [&at](auto value) {
#pragma GCC unroll 8
    for (size_t i = 1; i <= sizeof value; ++i) {
      *at++ = static_cast<u8>(value >> (8 * (sizeof value - i)));
    }
  };
  (one(values), ...);
  return at;
}

template <typename... Numbers>
std::string pack(Numbers... values) {
  std::string bytes((sizeof values + ...), '\0');
  store(reinterpret_cast<u8*>(bytes.data()), values...);
  return bytes;
}

struct NbdCommand {
  u16 flags = 0;
  u16 type = 0;
  u64 cookie = 0;
  ArrayOffset offset;
  u32 length = 0;
};

// What a handshake settled.
struct Agreement {
  bool structured = false;
  bool allocation = false;  // The context of block status.
};

}  // namespace weft::nbd
