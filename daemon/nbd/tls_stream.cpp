#include "daemon/nbd/tls_stream.h"

#include <poll.h>

#include <cstring>

#include "daemon/nbd/credentials.h"
#include "lib/base/text.h"
#include "lib/io/iovec_cursor.h"
#include "lib/runtime/buffer.h"

namespace weft::nbd {
namespace {

constexpr size_t kRecordSize = 16 * kKiB;
// A fast client never makes a call wait, so the loop is given a turn after this many.
constexpr u32 kRecordsPerTurn = 32;

bool would_block(ssize_t code) { return code == GNUTLS_E_AGAIN || code == GNUTLS_E_INTERRUPTED; }

class TlsStream final : public ByteStream {
 public:
  TlsStream(Socket& socket, TlsPtr tls) : socket_(&socket), tls_(std::move(tls)) {
    WEFT_CHECK(gnutls_init(&session_, GNUTLS_SERVER | GNUTLS_NONBLOCK | GNUTLS_NO_SIGNAL |
                                          GNUTLS_NO_TICKETS) == 0);
    gnutls_transport_set_int(session_, socket.fd());
    gnutls_handshake_set_timeout(session_, 0);  // The server times the whole handshake.
  }
  ~TlsStream() override {
    if (healthy_) gnutls_bye(session_, GNUTLS_SHUT_WR);
    gnutls_deinit(session_);
  }

  Task<Status> shake_hands();
  Task<size_t> receive(Bytes into) override;
  Task<bool> send(std::span<const iovec> parts) override;

 private:
  [[nodiscard]] short awaited() const {
    return gnutls_record_get_direction(session_) == 0 ? POLLIN : POLLOUT;
  }
  [[nodiscard]] std::string explain(int code) const;
  Task<bool> send_record(ConstBytes bytes);

  Socket* socket_;
  TlsPtr tls_;
  gnutls_session_t session_ = nullptr;
  bool healthy_ = false;
  u32 records_ = 0;
};

Task<Status> TlsStream::shake_hands() {
  int code = tls_->apply_to(session_);
  if (code == 0) code = gnutls_handshake(session_);
  while (would_block(code)) {
    const bool ready = co_await socket_->receiver_wait(awaited());
    if (!ready) co_return fail(Errc::kGone, "it did not finish the TLS handshake");
    code = gnutls_handshake(session_);
  }
  healthy_ = code == 0;
  if (healthy_) co_return {};
  gnutls_alert_send_appropriate(session_, code);
  co_return fail(Errc::kPermission, "TLS failed: {}", explain(code));
}

std::string TlsStream::explain(int code) const {
  gnutls_datum_t text{};
  if (code != GNUTLS_E_CERTIFICATE_VERIFICATION_ERROR ||
      gnutls_certificate_verification_status_print(gnutls_session_get_verify_cert_status(session_),
                                                   GNUTLS_CRT_X509, &text, 0) != 0) {
    return gnutls_strerror(code);
  }
  std::string words(trim(reinterpret_cast<const char*>(text.data)));
  gnutls_free(text.data);
  return words;
}

// Alerts and a request to renegotiate end the stream like any error.
Task<size_t> TlsStream::receive(Bytes into) {
  ++records_;
  if (records_ % kRecordsPerTurn == 0) co_await yield();
  while (!socket_->stopped()) {
    const ssize_t result = gnutls_record_recv(session_, into.data(), into.size());
    if (!would_block(result)) co_return std::max<ssize_t>(result, 0);
    if (gnutls_record_check_pending(session_) == 0) co_await socket_->receiver_wait(awaited());
  }
  co_return 0;
}

// Small parts are gathered, so that a batch of replies shares records.
Task<bool> TlsStream::send(std::span<const iovec> parts) {
  const Buffer gathered(kRecordSize);
  for (IovecCursor rest(parts); rest.bytes() != 0 && healthy_;) {
    ConstBytes record = rest.take(kRecordSize);
    if (record.size() < kRecordSize && rest.bytes() != 0) {
      size_t size = 0;
      for (ConstBytes part = record; !part.empty(); part = rest.take(kRecordSize - size)) {
        std::memcpy(gathered.data() + size, part.data(), part.size());
        size += part.size();
      }
      record = gathered.bytes().first(size);
    }
    healthy_ = co_await send_record(record);
  }
  co_return healthy_;
}

Task<bool> TlsStream::send_record(ConstBytes bytes) {
  ++records_;
  if (records_ % kRecordsPerTurn == 0) co_await yield();
  while (!bytes.empty()) {
    const ssize_t result = gnutls_record_send(session_, bytes.data(), bytes.size());
    if (result > 0) {
      bytes = bytes.subspan(static_cast<size_t>(result));
      continue;
    }
    if (!would_block(result)) co_return false;
    const bool ready = co_await socket_->sender_wait(POLLOUT);
    if (!ready) co_return false;
  }
  co_return true;
}

}  // namespace

Task<Result<std::unique_ptr<ByteStream>>> accept_tls(Socket& socket, TlsPtr tls) {
  auto stream = std::make_unique<TlsStream>(socket, std::move(tls));
  WEFT_CO_TRY(co_await stream->shake_hands());
  co_return std::unique_ptr<ByteStream>(std::move(stream));
}

}  // namespace weft::nbd
