#include "daemon/mail_message.h"

#include <unistd.h>

#include <array>
#include <cctype>
#include <climits>

#include "lib/admin/history.h"
#include "lib/system/words.h"

namespace weft {
namespace {

constexpr size_t kMaxMailLine = 900;  // Mailers refuse lines of 1000 bytes.

std::string plain_host_name() {
  std::array<char, HOST_NAME_MAX + 1> bytes{};
  gethostname(bytes.data(), bytes.size() - 1);
  std::string name = bytes.data();
  std::erase_if(
      name, [](char c) { return std::isalnum(static_cast<u8>(c)) == 0 && c != '-' && c != '.'; });
  return name;
}

// Broken only between characters.
std::string body_lines(std::string_view text) {
  std::string lines;
  size_t length = 0;
  for (const char c : printable(text)) {
    if (++length > kMaxMailLine && (static_cast<u8>(c) & 0xc0) != 0x80) {
      lines += "\n  ";
      length = 0;
    }
    lines += c;
  }
  return lines + '\n';
}

}  // namespace

std::string mail_message(const std::string& recipients, const std::string& array,
                         const Event& event) {
  const std::string host = plain_host_name();
  return fmt::format(
      "To: {0}\n"
      "Subject: Weft array {1} on {2}: {3}{4}\n"
      "Auto-Submitted: auto-generated\n"
      "MIME-Version: 1.0\n"
      "Content-Type: text/plain; charset=utf-8\n"
      "Content-Transfer-Encoding: 8bit\n"
      "\n"
      "{5}"
      "\n"
      "To see the state of the array, and what to do, run this on {2}:\n"
      "\n"
      "  weft status {1}\n",
      join(split(recipients, ','), ",\n "), array, host, event.kind,
      event.slot ? fmt::format(", slot {}", event.slot->value) : "",
      body_lines(fmt::format("{} {}: {}", format_time(event.time), event.kind, describe(event))));
}

}  // namespace weft
