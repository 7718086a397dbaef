// Text files as people and their editors save them.
#pragma once

#include <string>
#include <string_view>

#include "lib/base/result.h"

namespace weft {

// UTF-8 with "\n" between lines and no byte-order mark, from UTF-8, UTF-16 or UTF-32 with any line
// ending. Other bytes above 127 pass through, so a comment in a legacy code page does no harm.
Result<std::string> decode_text(std::string_view bytes);

// The decoded contents of a file or pipe of at most `max_bytes`. Errors begin with the path.
Result<std::string> read_text_file(const std::string& path, u64 max_bytes);

}  // namespace weft
