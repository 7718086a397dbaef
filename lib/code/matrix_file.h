// A user's own code, from the text format of docs/codes.md.
#pragma once

#include <string>
#include <string_view>

#include "lib/base/result.h"
#include "lib/code/matrix.h"

namespace weft {

inline constexpr u64 kMaxMatrixFileBytes = 4 * kMiB;
inline constexpr u32 kMaxMatrixRows = 128;
inline constexpr u32 kMaxMatrixColumns = 1024;

// A matrix of full rank, with its tolerance worked out. Errors name the line.
Result<Matrix> parse_matrix(std::string_view text);
Result<Matrix> read_matrix_file(const std::string& path);

}  // namespace weft
