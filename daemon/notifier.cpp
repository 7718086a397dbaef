#include "daemon/notifier.h"

#include "daemon/event_kinds.h"
#include "daemon/mail_message.h"
#include "lib/admin/instance.h"
#include "lib/runtime/ring.h"
#include "lib/system/process.h"
#include "lib/system/sendmail.h"
#include "lib/system/words.h"

namespace weft {
namespace {

constexpr size_t kMaxWaitingNotices = 1024;
constexpr Duration kNoticeGrace = std::chrono::seconds(3);
constexpr Duration kProgramPatience = std::chrono::seconds(60);
constexpr Duration kMailPause = std::chrono::hours(1);

Status run_event_program(const std::string& program, const std::string& array, const Event& event) {
  return run_program(
      {program, event.kind, array, event.member, event.text}, kProgramPatience,
      {"WEFT_EVENT=" + event.kind, "WEFT_ARRAY=" + array, "WEFT_MEMBER=" + event.member,
       "WEFT_SLOT=" + (event.slot ? std::to_string(event.slot->value) : ""),
       "WEFT_TEXT=" + event.text, fmt::format("WEFT_TIME={}", event.time),
       "WEFT_MODEL=" + printable(event.disk.model), "WEFT_SERIAL=" + printable(event.disk.serial),
       "WEFT_BY_ID=" + printable(event.disk.by_id)});
}

void post_notice(Worker& worker, const char* setting, const Event& event,
                 std::function<Status()> deliver) {
  const bool taken = worker.post([setting, deliver = std::move(deliver)] {
    if (const Status done = deliver(); !done)
      log(Level::kWarning, "{}: {}", setting, done.error().message);
  });
  if (!taken) log(Level::kWarning, "{} is too slow, and misses '{}'", setting, event.kind);
}

}  // namespace

Notifier::Notifier(std::string array, const Config& config)
    : array_(std::move(array)),
      config_(config),
      mail_socket_(environment("WEFT_MAIL_SOCKET")),
      programs_(kMaxWaitingNotices, kNoticeGrace),
      mails_(kMaxWaitingNotices, kNoticeGrace) {}

void Notifier::post(const Event& event) {
  if (!config_.event_program.empty()) {
    post_notice(programs_, "event-program", event,
                [program = config_.event_program, array = array_, event] {
                  return run_event_program(program, array, event);
                });
  }
  if (!config_.mail.empty() && is_worth_mail(event)) {
    post_notice(mails_, "mail", event,
                [message = mail_message(config_.mail, array_, event), socket = mail_socket_] {
                  return send_mail(message, socket);
                });
  }
}

bool Notifier::is_worth_mail(const Event& event) {
  const Mailing mailing = event_kind(event.kind).mailing;
  if (mailing != Mailing::kHourly) return mailing == Mailing::kAlways;
  std::erase_if(mailed_, [](const auto& entry) { return now() - entry.second >= kMailPause; });
  return mailed_.emplace(std::pair(event.kind, event.member), now()).second;
}

Task<Result<std::string>> Notifier::test(Event event) {
  const std::string program = config_.event_program;
  const std::string recipients = config_.mail;
  if (program.empty() && recipients.empty()) {
    co_return fail(Errc::kNotFound,
                   "the test event was logged, but nobody hears of it; name an address or a "
                   "program: weft set {} mail=ADDRESS event-program=/PATH",
                   array_);
  }
  Status ran;
  Status sent;
  const std::function<void()> run = [&] {
    if (!program.empty()) ran = run_event_program(program, array_, event);
    if (!recipients.empty())
      sent = send_mail(mail_message(recipients, array_, event), mail_socket_);
  };
  co_await Ring::current().run_blocking(run);
  if (!sent) {
    co_return fail(sent.error().code, "{}mail: {}", ran ? "" : ran.error().message + "; ",
                   sent.error().message);
  }
  WEFT_CO_TRY(ran);
  std::vector<std::string> said;
  if (!program.empty()) said.emplace_back("The event program took the test event.");
  if (!recipients.empty()) said.push_back("The mailer took a message for " + recipients + ".");
  co_return join(said, " ");
}

}  // namespace weft
