#include "daemon/nbd/client_channel.h"

#include <algorithm>
#include <cstring>

#include "daemon/nbd/tls_stream.h"

namespace weft::nbd {

Task<bool> ClientChannel::fill(size_t size) {
  WEFT_CHECK(size <= kBufferSize);
  while (available() < size) {
    std::memmove(buffer_.data(), buffer_.data() + begin_, available());
    end_ -= begin_;
    begin_ = 0;
    const size_t received = co_await stream().receive(buffer_.bytes().subspan(end_));
    if (received == 0) co_return false;
    end_ += received;
  }
  co_return true;
}

Task<ConstBytes> ClientChannel::fill_to_end() {
  while (true) {
    if (end_ == buffer_.size()) {
      Buffer larger(2 * buffer_.size());
      std::memcpy(larger.data(), buffer_.data(), end_);
      buffer_ = std::move(larger);
    }
    const size_t received = co_await stream().receive(buffer_.bytes().subspan(end_));
    if (received == 0) co_return buffer_.bytes().subspan(begin_, available());
    end_ += received;
  }
}

ConstBytes ClientChannel::take(size_t size) {
  WEFT_CHECK(size <= available());
  const ConstBytes taken = buffer_.bytes().subspan(begin_, size);
  begin_ += size;
  return taken;
}

Task<bool> ClientChannel::read(Bytes into) {
  while (!into.empty()) {
    size_t size = 0;
    if (available() == 0 && into.size() >= kBufferSize / 2) {
      size = co_await stream().receive(into);
    } else {
      if (available() == 0) co_await fill(1);
      size = std::min(available(), into.size());
      std::memcpy(into.data(), take(size).data(), size);
    }
    if (size == 0) co_return false;
    into = into.subspan(size);
  }
  co_return true;
}

Task<bool> ClientChannel::skip(u64 size) {
  while (size != 0) {
    const bool filled = co_await fill(1);
    if (!filled) co_return false;
    size -= take(std::min(available(), size)).size();
  }
  co_return true;
}

Task<Status> ClientChannel::start_tls(TlsPtr tls) {
  // Bytes that came in the clear must not pass for the authenticated client's.
  if (available() != 0) co_return fail(Errc::kPermission, "it sent plain text after STARTTLS");
  Result<std::unique_ptr<ByteStream>> accepted = co_await accept_tls(socket_, std::move(tls));
  if (!accepted) co_return accepted.error();
  encrypted_ = std::move(*accepted);
  co_return {};
}

}  // namespace weft::nbd
