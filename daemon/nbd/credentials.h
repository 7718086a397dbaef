// The inside of Tls, for the files that speak to GnuTLS.
#pragma once

#include <gnutls/gnutls.h>

#include <map>
#include <string>

#include "lib/base/result.h"

namespace weft {

// It holds certificates or keys, never both.
class Tls {
 public:
  Tls() = default;
  Tls(const Tls&) = delete;
  Tls& operator=(const Tls&) = delete;
  ~Tls();

  Status load_certificates(const std::string& folder);
  Status load_keys(const std::string& path);

  // Makes `session` demand these credentials. Returns a code of GnuTLS.
  int apply_to(gnutls_session_t session) const;

 private:
  static int find_key(gnutls_session_t session, const char* user, gnutls_datum_t* key);

  gnutls_certificate_credentials_t certificates_ = nullptr;
  gnutls_psk_server_credentials_t shared_ = nullptr;
  std::map<std::string, std::string> hex_keys_;  // By user.
};

}  // namespace weft
