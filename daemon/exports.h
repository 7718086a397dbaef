// The NBD export's sockets, and who may come in by each.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "daemon/nbd/server.h"
#include "lib/admin/config.h"
#include "lib/admin/instance.h"

namespace weft {

class Exports {
 public:
  explicit Exports(const Instance& instance) : instance_(instance) {}

  // Binds the TCP sockets and loads the keys, so that a mistake shows before the array is touched.
  // `activated` are sockets that this process was given.
  Status prepare(const Config& config, std::vector<Fd> activated);
  // The Unix socket appears only now, so whoever sees it can use it.
  Status serve(BlockDevice& device, const Config& config);
  Task<> stop();

  // Besides the Unix socket in the runtime folder.
  [[nodiscard]] const std::vector<std::string>& addresses() const { return addresses_; }

 private:
  const Instance& instance_;
  Fd local_;  // The Unix socket in the runtime folder.
  bool owns_path_ = true;
  std::vector<Fd> listeners_;
  std::vector<std::string> addresses_;
  TlsPtr tls_;
  std::unique_ptr<NbdServer> server_;
};

}  // namespace weft
