#include "lib/base/text_file.h"

#include <fcntl.h>
#include <iconv.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>

#include "lib/base/text.h"

namespace weft {
namespace {

using namespace std::string_view_literals;

// The name of a wide encoding, or null. Without a mark, the first character is taken to be ASCII.
const char* wide_encoding(std::string_view bytes) {
  if (bytes.starts_with("\xff\xfe\0\0"sv)) return "UTF-32LE";
  if (bytes.starts_with("\0\0\xfe\xff"sv)) return "UTF-32BE";
  if (bytes.starts_with("\xff\xfe")) return "UTF-16LE";
  if (bytes.starts_with("\xfe\xff")) return "UTF-16BE";
  if (bytes.size() < 2 || (bytes[0] == 0) == (bytes[1] == 0)) return nullptr;
  return bytes[0] == 0 ? "UTF-16BE" : "UTF-16LE";
}

Result<std::string> to_utf8(std::string bytes, const char* encoding) {
  iconv_t converter = iconv_open("UTF-8", encoding);
  if (reinterpret_cast<intptr_t>(converter) == -1) {
    return fail(Errc::kUnsupported, "this system cannot read {}; save it as UTF-8", encoding);
  }
  std::string text(bytes.size() * 2, '\0');
  char* in = bytes.data();
  char* out = text.data();
  size_t in_left = bytes.size();
  size_t out_left = text.size();
  iconv(converter, &in, &in_left, &out, &out_left);
  iconv_close(converter);
  text.resize(text.size() - out_left);
  if (in_left == 0) return text;
  return fail(Errc::kInvalid, "line {}: not valid {}; save it as UTF-8 text",
              std::ranges::count(text, '\n') + 1, encoding);
}

Result<std::string> read_bytes(int file, const std::string& path, u64 max_bytes) {
  std::string bytes;
  std::array<char, 16 * kKiB> chunk{};
  while (bytes.size() <= max_bytes) {
    const ssize_t size = ::read(file, chunk.data(), chunk.size());
    if (size == 0) return bytes;
    if (size < 0 && errno != EINTR) return errno_error(errno, path);
    if (size > 0) bytes.append(chunk.data(), size);
  }
  bytes.resize(max_bytes);
  return fail(Errc::kInvalid, "{}: line {}: the file goes on past {}; is it the right one?", path,
              std::ranges::count(bytes, '\n') + 1, format_size(max_bytes));
}

}  // namespace

Result<std::string> decode_text(std::string_view bytes) {
  Result<std::string> narrow = std::string(bytes);
  if (const char* encoding = wide_encoding(bytes)) narrow = to_utf8(*std::move(narrow), encoding);
  WEFT_TRY(narrow);

  std::string_view rest = *narrow;
  constexpr std::string_view kMark = "\xef\xbb\xbf";
  while (rest.starts_with(kMark)) rest.remove_prefix(kMark.size());
  std::string text;
  text.reserve(rest.size());
  char previous = 0;
  for (const char c : rest) {
    if (c == 0) {
      return fail(Errc::kInvalid, "line {}: this is not text; save it as UTF-8 text",
                  std::ranges::count(text, '\n') + 1);
    }
    if (c != '\n' || previous != '\r') text.push_back(c == '\r' ? '\n' : c);
    previous = c;
  }
  return text;
}

Result<std::string> read_text_file(const std::string& path, u64 max_bytes) {
  const int file = ::open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NOCTTY);
  if (file < 0) return errno_error(errno, path);
  const Result<std::string> bytes = read_bytes(file, path, max_bytes);
  ::close(file);
  WEFT_TRY(bytes);
  Result<std::string> text = decode_text(*bytes);
  if (!text) return fail(text.error().code, "{}: {}", path, text.error().message);
  return text;
}

}  // namespace weft
