// Numbers and times as text.

const DAY = 86400;
const FIRST_UNIX_TIME = 365 * DAY; // no trace is so long, so a later time is a date
export const UNKNOWN = "–";

export const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 }).format;
const [plain, compact] = ["standard", "compact"].map((notation) => new Intl.NumberFormat("en", { notation, maximumSignificantDigits: 4 }).format);
export const brief = (value) => (value < 10000 ? plain : compact)(value);
export const amount = new Intl.NumberFormat("en", { maximumFractionDigits: 3 }).format;
export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
export const percent = (used, capacity) => (capacity ? `${Math.round((100 * used) / capacity)}%` : "no capacity");
export const usage = (used, capacity, unit) => `${amount(used)} of ${amount(capacity)} ${unit} in use (${percent(used, capacity)})`;
export const share = (value) => `${(Math.floor(value * 1000 + 1e-6) / 10).toFixed(1)}%`; // only a perfect one is 100%
export const duration = (seconds) => (seconds < 120 ? `${brief(seconds)} s` : seconds < 7200 ? `${whole(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`);

// The time for which to show these costs of a second. In a real currency they are tiny.
export function costPeriod(...costs) {
  const most = Math.max(0, ...costs);
  return most > 0 && most < 0.1 ? { seconds: 3600, words: "an hour", letter: "h" } : { seconds: 1, words: "a second", letter: "s" };
}

// On the feed's clock. The day is left out if it is the first, or that of `now`.
export function clockTime(seconds, now = 0) {
  const [date, rest] = new Date(Math.round(Math.abs(seconds) * 1000)).toISOString().split("T");
  const time = rest.slice(0, Number.isInteger(seconds) ? 8 : 11), days = Math.trunc(seconds / DAY), sign = seconds < 0 ? "-" : "";
  if (days === Math.trunc(now / DAY)) return sign + time;
  return seconds >= FIRST_UNIX_TIME ? `${date} ${time} UTC` : `${sign}${Math.abs(days)} d ${time}`;
}
