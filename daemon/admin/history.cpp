// A line is number, time, kind, member and text, percent-encoded and separated by tabs.
#include "daemon/admin/history.h"

#include <fcntl.h>

#include <array>
#include <charconv>
#include <ctime>
#include <sstream>

#include "daemon/admin/files.h"
#include "daemon/admin/words.h"

namespace weft {
namespace {

constexpr size_t kMaxTextBytes = 4096;

std::string line_of(const PastEvent& past) {
  const Event& event = past.event;
  return fmt::format("{}\t{}\t{}\t{}\t{}\n", past.number, event.time, percent_encode(event.kind),
                     percent_encode(event.member),
                     percent_encode(event.text.substr(0, kMaxTextBytes)));
}

bool parse_number(std::string_view text, u64& number) {
  return std::from_chars(text.data(), text.data() + text.size(), number).ec == std::errc();
}

}  // namespace

Result<std::vector<PastEvent>> read_history(const std::string& path) {
  const Result<std::string> contents = read_small_file(path);
  WEFT_TRY(contents);
  std::vector<PastEvent> events;
  std::istringstream lines(*contents);
  for (std::string line; std::getline(lines, line) && !lines.eof();) {
    std::vector<std::string> fields;
    std::istringstream rest(line + '\t');
    for (std::string field; std::getline(rest, field, '\t');) {
      fields.push_back(percent_decode(field));
    }
    if (fields.size() != 5) continue;
    PastEvent past{.event = {.kind = fields[2], .member = fields[3], .text = fields[4]}};
    if (parse_number(fields[0], past.number) && parse_number(fields[1], past.event.time)) {
      events.push_back(std::move(past));
    }
  }
  return events;
}

std::string format_time(u64 seconds_since_1970) {
  const auto time = static_cast<time_t>(seconds_since_1970);
  tm local{};
  localtime_r(&time, &local);
  std::array<char, 64> text{};
  return {text.data(), strftime(text.data(), text.size(), "%F %T", &local)};
}

std::string describe(const Event& event) {
  const bool named = event.text.find(event.member) != std::string::npos;
  return named ? event.text : event.member + ": " + event.text;
}

Status HistoryWriter::append(const Event& event) {
  if (size_ >= kMaxHistoryBytes) WEFT_TRY(compact());
  const std::string line = line_of({++last_number_, event});
  const Fd file(open(path_.c_str(), O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0644));
  Status written = file ? write_all(file.get(), line, path_)
                        : Status(errno_error(errno, "cannot write " + path_));
  size_ = written ? size_ + line.size() : kMaxHistoryBytes;
  return written;
}

// Rewrites the file with as many of the newest events as fill three quarters of its limit.
Status HistoryWriter::compact() {
  StagedFile file(path_);
  WEFT_TRY(file.lock());
  const Result<std::vector<PastEvent>> events = read_history(path_);
  WEFT_TRY(events);
  std::string kept;
  for (const PastEvent& past : *events) kept += line_of(past);
  constexpr size_t kKeptBytes = kMaxHistoryBytes / 4 * 3;
  if (kept.size() > kKeptBytes) kept.erase(0, kept.find('\n', kept.size() - kKeptBytes) + 1);
  WEFT_TRY(file.write(kept));
  WEFT_TRY(file.commit());
  if (!events->empty()) last_number_ = events->back().number;
  size_ = kept.size();
  return {};
}

}  // namespace weft
