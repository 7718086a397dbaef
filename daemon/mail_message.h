// An event as a mail.
#pragma once

#include <string>

#include "lib/array/report.h"

namespace weft {

// `recipients` is a value of the mail setting. Paths and what disks say of themselves appear only
// in the body.
std::string mail_message(const std::string& recipients, const std::string& array,
                         const Event& event);

}  // namespace weft
