#include "lib/io/nbd_client.h"

#include <unistd.h>

#include <algorithm>
#include <bit>
#include <csignal>

#include "lib/base/text.h"
#include "lib/io/uri.h"

namespace weft {
namespace {

constexpr int kPollMilliseconds = 50;
constexpr u64 kLargestRequest = kMiB;

void reset_on_close(nbd_handle* handle, bool reset) {
  const linger option{.l_onoff = reset ? 1 : 0, .l_linger = 0};
  setsockopt(nbd_aio_get_fd(handle), SOL_SOCKET, SO_LINGER, &option, sizeof option);
}

Status prepare_tls(const std::string& text, const NbdUri& uri) {
  // Without an authority, libnbd would believe any server.
  const std::string needed =
      uri.tls_psk_file.empty() ? uri.tls_certificates + "/ca-cert.pem" : uri.tls_psk_file;
  if (uri.tls_psk_file.empty() && uri.tls_certificates.empty()) {
    return fail(Errc::kInvalid, "{} needs ?tls-certificates=FOLDER or ?tls-psk-file=PATH", text);
  }
  if (access(needed.c_str(), R_OK) != 0) {
    return errno_error(errno, fmt::format("{}: cannot read {}", text, needed));
  }
  // Its TLS writes raise this when a server dies.
  std::signal(SIGPIPE, SIG_IGN);
  return {};
}

bool start_connecting(nbd_handle* handle, const NbdUri& uri) {
  // Only whole reads matter here, and a simple reply fills the buffer or fails.
  if (nbd_set_request_structured_replies(handle, false) != 0 ||
      nbd_set_pread_initialize(handle, false) != 0 ||
      nbd_set_export_name(handle, uri.export_name.c_str()) != 0 ||
      nbd_set_tls(handle, uri.tls ? LIBNBD_TLS_REQUIRE : LIBNBD_TLS_DISABLE) != 0) {
    return false;
  }
  const auto set = [handle](auto setter, const std::string& value) {
    return value.empty() || setter(handle, value.c_str()) == 0;
  };
  if (!set(nbd_set_tls_username, uri.user) || !set(nbd_set_tls_psk_file, uri.tls_psk_file) ||
      !set(nbd_set_tls_certificates, uri.tls_certificates)) {
    return false;
  }
  return (uri.socket.empty() ? nbd_aio_connect_tcp(handle, uri.host.c_str(), uri.port.c_str())
                             : nbd_aio_connect_unix(handle, uri.socket.c_str())) == 0;
}

Status reach(nbd_handle* handle, const NbdUri& uri, const std::stop_token& give_up,
             Duration patience) {
  bool going = handle != nullptr && start_connecting(handle, uri);
  const auto deadline = std::chrono::steady_clock::now() + patience;
  while (going && nbd_aio_is_connecting(handle) != 0) {
    if (give_up.stop_requested()) return fail(Errc::kGone, "the attempt was given up");
    if (std::chrono::steady_clock::now() >= deadline) {
      return fail(Errc::kGone, "no answer in {}",
                  format_seconds(std::chrono::duration<double>(patience).count()));
    }
    going = nbd_poll(handle, kPollMilliseconds) >= 0;
  }
  if (going && nbd_aio_is_ready(handle) != 0) return {};
  return Error{Errc::kGone, last_nbd_error()};
}

Status check_fitness(nbd_handle* handle, const std::string& uri, bool read_only) {
  if (!read_only && nbd_is_read_only(handle) != 0) {
    return fail(Errc::kPermission, "{} is read-only; export it for writing", uri);
  }
  if (!read_only && nbd_can_flush(handle) != 1) {
    return fail(Errc::kUnsupported,
                "{} cannot flush, so nothing written to it would be durable; use a server that can",
                uri);
  }
  const int64_t least = nbd_get_block_size(handle, LIBNBD_SIZE_MINIMUM);
  if (least > static_cast<int64_t>(kBlockSize)) {
    return fail(Errc::kUnsupported, "{} has blocks of {} bytes; export it with at most {}", uri,
                least, kBlockSize);
  }
  return {};
}

}  // namespace

Result<NbdConnection> connect_nbd(const std::string& uri, const DiskOptions& options,
                                  Duration patience) {
  const Result<NbdUri> parsed = parse_uri(uri);
  WEFT_TRY(parsed);
  if (parsed->tls) WEFT_TRY(prepare_tls(uri, *parsed));
  NbdConnection connection{.handle = NbdHandle(nbd_create()), .largest_request = kLargestRequest};
  nbd_handle* handle = connection.handle.get();
  if (const Status reached = reach(handle, *parsed, options.give_up, patience); !reached) {
    return fail(Errc::kGone, "cannot reach {} ({}); check its server, its name and the network",
                uri, reached.error().message);
  }
  if (const Status fit = check_fitness(handle, uri, options.read_only); !fit) {
    disconnect_nbd(std::move(connection.handle));
    return fit.error();
  }
  connection.size = static_cast<u64>(std::max<int64_t>(nbd_get_size(handle), 0));
  if (const int64_t most = nbd_get_block_size(handle, LIBNBD_SIZE_MAXIMUM); most > 0) {
    connection.largest_request = std::min(kLargestRequest, std::bit_floor(static_cast<u64>(most)));
  }
  tune_stream(nbd_aio_get_fd(handle));
  reset_on_close(handle, true);
  return connection;
}

void disconnect_nbd(NbdHandle handle) {
  reset_on_close(handle.get(), false);
  nbd_aio_disconnect(handle.get(), 0);
}

// Without the name of the function, which libnbd puts first.
std::string last_nbd_error() {
  const char* text = nbd_get_error();
  const std::string_view message = text == nullptr ? "the server hung up" : text;
  const size_t colon = message.starts_with("nbd_") ? message.find(": ") : std::string_view::npos;
  return std::string(colon == std::string_view::npos ? message : message.substr(colon + 2));
}

}  // namespace weft
