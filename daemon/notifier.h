// Tells people of events: through the event program, and by mail. Neither holds up the other.
#pragma once

#include <map>
#include <string>

#include "daemon/worker.h"
#include "lib/admin/config.h"
#include "lib/array/report.h"
#include "lib/runtime/loop.h"

namespace weft {

class Notifier {
 public:
  // `config` is read anew at each use, and must outlive this.
  Notifier(std::string array, const Config& config);

  // It does not block.
  void post(const Event& event);
  // Waits for both, and says who took it.
  Task<Result<std::string>> test(Event event);

 private:
  bool is_worth_mail(const Event& event);

  std::string array_;
  const Config& config_;
  std::string mail_socket_;
  std::map<std::pair<std::string, std::string>, Instant> mailed_;  // By kind and member.
  Worker programs_;
  Worker mails_;
};

}  // namespace weft
