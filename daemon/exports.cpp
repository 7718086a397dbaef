#include "daemon/exports.h"

#include "daemon/nbd/listeners.h"
#include "lib/base/log.h"

namespace weft {
namespace {

Result<TlsPtr> load_tls(const Config& config) {
  if (!config.tls_certificates.empty() && !config.tls_psk.empty()) {
    return fail(Errc::kInvalid, "both tls-certificates and tls-psk are set; choose one");
  }
  if (!config.tls_certificates.empty()) return load_tls_certificates(config.tls_certificates);
  if (!config.tls_psk.empty()) return load_tls_keys(config.tls_psk);
  return TlsPtr();
}

}  // namespace

Status Exports::prepare(const Config& config, std::vector<Fd> activated) {
  const Result<TlsPtr> tls = load_tls(config);
  WEFT_TRY(tls);
  tls_ = *tls;
  for (Fd& listener : activated) {
    if (address_of(listener) == "unix:" + instance_.nbd_socket()) {
      local_ = std::move(listener);
      owns_path_ = false;
    } else {
      listeners_.push_back(std::move(listener));
    }
  }
  if (owns_path_) unlink(instance_.nbd_socket().c_str());
  if (!config.listen.empty()) {
    Result<std::vector<Fd>> bound = listen_tcp(config.listen);
    WEFT_TRY(bound);
    for (Fd& listener : *bound) listeners_.push_back(std::move(listener));
  }
  for (const Fd& listener : listeners_) {
    addresses_.push_back(address_of(listener));
    if (tls_ || config.insecure || is_loopback(listener)) continue;
    return fail(Errc::kRefused,
                "anyone who reaches {} could read and write the array; add --tls-certificates or "
                "--tls-psk, or accept that with --insecure",
                addresses_.back());
  }
  if (tls_ && listeners_.empty()) log(Level::kWarning, "TLS has no effect without --listen");
  return {};
}

Status Exports::serve(BlockDevice& device, const Config& config) {
  if (!local_) {
    Result<Fd> local = listen_unix(instance_.nbd_socket());
    WEFT_TRY(local);
    local_ = std::move(*local);
  }
  server_ = std::make_unique<NbdServer>(
      device, NbdOptions{.name = instance_.name(), .max_connections = config.max_connections});
  server_->listen(std::move(local_));
  for (Fd& listener : listeners_) server_->listen(std::move(listener), tls_);
  return {};
}

Task<> Exports::stop() {
  if (!server_) co_return;
  if (owns_path_) unlink(instance_.nbd_socket().c_str());
  co_await server_->stop();
  server_.reset();
}

}  // namespace weft
