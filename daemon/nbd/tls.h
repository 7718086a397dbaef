// What a client must prove before it may use the export.
#pragma once

#include <memory>
#include <string>

#include "lib/base/result.h"

namespace weft {

class Tls;
using TlsPtr = std::shared_ptr<const Tls>;

// `folder` has ca-cert.pem, server-cert.pem, server-key.pem and perhaps ca-crl.pem, as for qemu and
// nbdkit. A client needs a certificate that this authority signed.
Result<TlsPtr> load_tls_certificates(const std::string& folder);

// `path` has lines of USER:KEY with the key in hexadecimal, as psktool writes them.
Result<TlsPtr> load_tls_keys(const std::string& path);

}  // namespace weft
