#include "daemon/nbd/tls.h"

#include "daemon/nbd/credentials.h"

namespace weft {

Result<TlsPtr> load_tls_certificates(const std::string& folder) {
  auto tls = std::make_shared<Tls>();
  WEFT_TRY(tls->load_certificates(folder));
  return TlsPtr(std::move(tls));
}

Result<TlsPtr> load_tls_keys(const std::string& path) {
  auto tls = std::make_shared<Tls>();
  WEFT_TRY(tls->load_keys(path));
  return TlsPtr(std::move(tls));
}

}  // namespace weft
