#include "daemon/nbd/credentials.h"

#include <gnutls/x509.h>
#include <unistd.h>

#include <fstream>

#include "lib/base/text.h"

namespace weft {
namespace {

constexpr size_t kShortestKeyBytes = 16;
constexpr const char* kVersions = "-VERS-ALL:+VERS-TLS1.3:+VERS-TLS1.2";
constexpr const char* kKeyExchanges = "-KX-ALL:+ECDHE-PSK:+DHE-PSK";

Error unusable(const std::string& what, int code) {
  return fail(Errc::kInvalid, "cannot use {}: {}", what,
              code < 0 ? gnutls_strerror(code) : "it holds nothing in PEM form");
}

}  // namespace

Tls::~Tls() {
  if (certificates_ != nullptr) gnutls_certificate_free_credentials(certificates_);
  if (shared_ != nullptr) gnutls_psk_free_server_credentials(shared_);
}

Status Tls::load_certificates(const std::string& folder) {
  const std::string authority = folder + "/ca-cert.pem";
  const std::string revoked = folder + "/ca-crl.pem";
  const std::string certificate = folder + "/server-cert.pem";
  const std::string key = folder + "/server-key.pem";
  for (const std::string& path : {authority, certificate, key}) {
    if (access(path.c_str(), R_OK) == 0) continue;
    Error error = errno_error(errno, "cannot read " + path);
    error.message += "; the folder needs ca-cert.pem, server-cert.pem and server-key.pem";
    return error;
  }
  WEFT_CHECK(gnutls_certificate_allocate_credentials(&certificates_) == 0);
  constexpr auto kPem = GNUTLS_X509_FMT_PEM;
  int code = gnutls_certificate_set_x509_trust_file(certificates_, authority.c_str(), kPem);
  if (code <= 0) return unusable(authority, code);
  if (access(revoked.c_str(), F_OK) == 0) {
    code = gnutls_certificate_set_x509_crl_file(certificates_, revoked.c_str(), kPem);
    if (code <= 0) return unusable(revoked, code);
  }
  code =
      gnutls_certificate_set_x509_key_file(certificates_, certificate.c_str(), key.c_str(), kPem);
  if (code < 0) return unusable(certificate + " with " + key, code);
  return {};
}

Status Tls::load_keys(const std::string& path) {
  std::ifstream file(path);
  if (!file) return errno_error(errno, "cannot read " + path);
  std::string line;
  for (int number = 1; std::getline(file, line); ++number) {
    const std::string_view entry = trim(line);
    if (entry.empty()) continue;
    const size_t colon = entry.find(':');
    const std::string key = colon == std::string_view::npos ? "" : lower(entry.substr(colon + 1));
    if (colon == 0 || key.size() < 2 * kShortestKeyBytes || key.size() % 2 != 0 ||
        key.find_first_not_of("0123456789abcdef") != std::string::npos) {
      return fail(Errc::kInvalid,
                  "{}, line {}: expected USER:KEY with at least {} bytes in hexadecimal; make one "
                  "with psktool",
                  path, number, kShortestKeyBytes);
    }
    hex_keys_.emplace(entry.substr(0, colon), key);
  }
  if (hex_keys_.empty()) return fail(Errc::kInvalid, "{} holds no key; add one with psktool", path);
  WEFT_CHECK(gnutls_psk_allocate_server_credentials(&shared_) == 0);
  gnutls_psk_set_server_credentials_function(shared_, find_key);
  return {};
}

int Tls::find_key(gnutls_session_t session, const char* user, gnutls_datum_t* key) {
  const auto& keys = static_cast<const Tls*>(gnutls_session_get_ptr(session))->hex_keys_;
  const auto found = keys.find(user);
  if (found == keys.end()) return -1;
  const gnutls_datum_t hex{reinterpret_cast<u8*>(const_cast<char*>(found->second.data())),
                           static_cast<unsigned>(found->second.size())};
  return gnutls_hex_decode2(&hex, key) == 0 ? 0 : -1;
}

int Tls::apply_to(gnutls_session_t session) const {
  const std::string priority =
      shared_ != nullptr ? fmt::format("{}:{}", kVersions, kKeyExchanges) : kVersions;
  const int code = gnutls_set_default_priority_append(session, priority.c_str(), nullptr, 0);
  if (code < 0) return code;
  if (shared_ != nullptr) {
    gnutls_session_set_ptr(session, const_cast<Tls*>(this));
    return gnutls_credentials_set(session, GNUTLS_CRD_PSK, shared_);
  }
  // GnuTLS keeps the pointer.
  static gnutls_typed_vdata_st purpose{
      GNUTLS_DT_KEY_PURPOSE_OID, reinterpret_cast<u8*>(const_cast<char*>(GNUTLS_KP_TLS_WWW_CLIENT)),
      0};
  gnutls_certificate_server_set_request(session, GNUTLS_CERT_REQUIRE);
  gnutls_session_set_verify_cert2(session, &purpose, 1, 0);
  return gnutls_credentials_set(session, GNUTLS_CRD_CERTIFICATE, certificates_);
}

}  // namespace weft
