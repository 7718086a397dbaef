#include "daemon/nbd/handshake.h"

#include "lib/base/codec.h"

namespace weft::nbd {
namespace {

constexpr size_t kOptionHeaderSize = 16;
constexpr size_t kPaddingSize = 124;

std::string_view as_text(ConstBytes bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

// An option's data. After a field that does not fit, it yields zeros and is never done().
class Fields : public Decoder {
 public:
  using Decoder::Decoder;

  template <typename Number>
  Number next() {
    const ConstBytes bytes = raw(sizeof(Number));
    return ok() ? load<Number>(bytes.data()) : 0;
  }
  std::string_view string() {
    const u32 size = next<u32>();
    require(size <= kLongestString);
    return as_text(raw(size));
  }
};

Error left() { return fail(Errc::kGone, "it left during the handshake"); }

class Handshake {
 public:
  Handshake(ClientChannel& channel, const BlockDevice& device, std::string name, TlsPtr tls)
      : channel_(&channel), device_(&device), name_(std::move(name)), tls_(std::move(tls)) {}

  Task<Result<Agreement>> run();

 private:
  enum class Next : u8 { kOption, kTls, kTransmission, kHangUp };

  Task<Status> send();
  Task<Status> receive(size_t size);
  Task<Result<Next>> take_option();
  Result<Next> answer(ConstBytes data);
  Result<Next> export_name(std::string_view name);
  Next start_tls();
  Next describe(Fields fields);
  Next meta_context(Fields fields);

  // Each queues a reply to the current option.
  Next reply(u32 type, std::string_view data = {});
  Next malformed() { return reply(kRepInvalid, "the option is malformed"); }
  Next unknown() { return reply(kRepUnknown, "the only export here is '" + name_ + "'"); }

  [[nodiscard]] bool ours(std::string_view name) const { return name.empty() || name == name_; }
  [[nodiscard]] bool locked() const { return tls_ != nullptr && !channel_->encrypted(); }
  [[nodiscard]] u16 export_flags() const;

  ClientChannel* channel_;
  const BlockDevice* device_;
  std::string name_;
  TlsPtr tls_;

  u32 client_flags_ = 0;
  u32 option_ = 0;
  Agreement agreement_;  // Nothing is agreed while locked(), so STARTTLS has nothing to forget.
  std::string output_;
};

Task<Result<Agreement>> Handshake::run() {
  constexpr u16 kOffered = kFixedNewstyle | kNoZeroes;
  output_ = pack(kServerMagic, kOptionMagic, kOffered);
  WEFT_CO_TRY(co_await send());
  WEFT_CO_TRY(co_await receive(sizeof client_flags_));
  client_flags_ = load<u32>(channel_->take(sizeof client_flags_).data());
  if ((client_flags_ & ~u32{kOffered}) != 0)
    co_return fail(Errc::kInvalid, "it does not speak NBD");
  while (true) {
    const Result<Next> next = co_await take_option();
    if (!next) co_return next.error();
    WEFT_CO_TRY(co_await send());
    if (*next == Next::kTransmission) co_return agreement_;
    if (*next == Next::kHangUp) co_return left();
    if (*next == Next::kTls) WEFT_CO_TRY(co_await channel_->start_tls(tls_));
  }
}

Task<Status> Handshake::send() {
  const iovec part{output_.data(), output_.size()};
  const bool sent = co_await channel_->send(std::span(&part, 1));
  output_.clear();
  if (!sent) co_return left();
  co_return {};
}

Task<Status> Handshake::receive(size_t size) {
  const bool filled = co_await channel_->fill(size);
  if (!filled) co_return left();
  co_return {};
}

Task<Result<Handshake::Next>> Handshake::take_option() {
  WEFT_CO_TRY(co_await receive(kOptionHeaderSize));
  Fields header(channel_->take(kOptionHeaderSize));
  if (header.next<u64>() != kOptionMagic) co_return fail(Errc::kInvalid, "it does not speak NBD");
  option_ = header.next<u32>();
  const u32 length = header.next<u32>();
  if (length <= ClientChannel::kBufferSize) {
    WEFT_CO_TRY(co_await receive(length));
    co_return answer(channel_->take(length));
  }
  if (length > kLargestSkipped || option_ == kOptExportName) {
    co_return fail(Errc::kInvalid, "it sent an option of {} bytes", length);
  }
  const bool skipped = co_await channel_->skip(length);
  if (!skipped) co_return left();
  if (option_ > kOptSetMetaContext) co_return answer({});
  co_return reply(kRepTooBig, "the option is too long");
}

Result<Handshake::Next> Handshake::answer(ConstBytes data) {
  if (option_ == kOptExportName) return export_name(as_text(data));
  if (option_ == kOptAbort) {
    reply(kRepAck);
    return Next::kHangUp;
  }
  if (option_ == kOptStartTls) return data.empty() ? start_tls() : malformed();
  if (locked()) return reply(kRepTlsRequired, "this export needs TLS; use an nbds:// URI");
  switch (option_) {
    case kOptList:
      if (!data.empty()) return malformed();
      reply(kRepServer, pack(static_cast<u32>(name_.size())) + name_);
      return reply(kRepAck);
    case kOptInfo:
    case kOptGo:
      return describe(Fields(data));
    case kOptStructuredReply:
      if (!data.empty()) return malformed();
      agreement_.structured = true;
      return reply(kRepAck);
    case kOptListMetaContext:
    case kOptSetMetaContext:
      return meta_context(Fields(data));
    default:
      return reply(kRepUnsupported);
  }
}

// This old option can fail only by hanging up.
Result<Handshake::Next> Handshake::export_name(std::string_view name) {
  if (locked()) return fail(Errc::kPermission, "it did not use TLS");
  if (!ours(name)) return fail(Errc::kNotFound, "it asked for another export than '{}'", name_);
  output_ = pack(device_->size(), export_flags());
  if ((client_flags_ & kNoZeroes) == 0) output_.append(kPaddingSize, '\0');
  return Next::kTransmission;
}

Handshake::Next Handshake::start_tls() {
  if (tls_ == nullptr) return reply(kRepUnsupported, "TLS is not set up on this socket");
  if (!locked()) return reply(kRepInvalid, "TLS is already on");
  reply(kRepAck);
  return Next::kTls;
}

Handshake::Next Handshake::describe(Fields fields) {
  const std::string_view name = fields.string();
  bool wants_name = false;
  for (u16 count = fields.next<u16>(); count > 0 && fields.ok(); --count) {
    if (fields.next<u16>() == kInfoName) wants_name = true;
  }
  if (!fields.done()) return malformed();
  if (!ours(name)) return unknown();
  reply(kRepInfo, pack(kInfoExport, device_->size(), export_flags()));
  reply(kRepInfo, pack(kInfoBlockSize, u32{kSectorSize}, u32{kBlockSize}, u32{kLargestPayload}));
  if (wants_name) reply(kRepInfo, pack(kInfoName) + name_);
  reply(kRepAck);
  return option_ == kOptGo ? Next::kTransmission : Next::kOption;
}

Handshake::Next Handshake::meta_context(Fields fields) {
  const bool listing = option_ == kOptListMetaContext;
  if (!listing) agreement_.allocation = false;
  const std::string_view name = fields.string();
  u32 count = fields.next<u32>();
  bool matched = listing && count == 0;
  for (; count > 0 && fields.ok(); --count) {
    const std::string_view query = fields.string();
    if (query == kAllocationContext || (listing && query == "base:")) matched = true;
  }
  if (!fields.done()) return malformed();
  if (!listing && !agreement_.structured) return reply(kRepInvalid, "ask for structured replies");
  if (!ours(name)) return unknown();
  if (matched) {
    reply(kRepMetaContext, pack(listing ? 0 : kAllocationContextId).append(kAllocationContext));
  }
  if (!listing) agreement_.allocation = matched;
  return reply(kRepAck);
}

Handshake::Next Handshake::reply(u32 type, std::string_view data) {
  output_ += pack(kOptionReplyMagic, option_, type, static_cast<u32>(data.size()));
  output_ += data;
  return Next::kOption;
}

u16 Handshake::export_flags() const {
  constexpr u16 kAlways = kHasFlags | kSendFlush | kSendFua | kCanMultiConn | kSendCache;
  constexpr u16 kWritable = kSendTrim | kSendWriteZeroes | kSendFastZero;
  return kAlways | (device_->read_only() ? kReadOnly : kWritable) |
         (agreement_.structured ? kSendDf : 0);
}

}  // namespace

Task<Result<Agreement>> shake_hands(ClientChannel& channel, const BlockDevice& device,
                                    std::string name, TlsPtr tls) {
  Handshake handshake(channel, device, std::move(name), std::move(tls));
  co_return co_await handshake.run();
}

}  // namespace weft::nbd
