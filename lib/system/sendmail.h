// Handing a message to the machine's mailer. Everything here may block.
#pragma once

#include <string>

#include "lib/base/result.h"

namespace weft {

// On the PATH, or in its usual places. kNotFound, with the remedy, if there is none.
Result<std::string> find_sendmail();

// `message` has headers, which name the recipients. With a `socket` it goes there, to a service
// that runs sendmail and answers with one line: "sent", or what went wrong.
Status send_mail(const std::string& message, const std::string& socket);

}  // namespace weft
