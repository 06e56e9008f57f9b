// Numbers and times for people.

const digits = n => n.toLocaleString('en-US', {maximumSignificantDigits: n < 1000 ? 3 : 4});

function scaled(n, step, units) {
  let unit = 0;
  for (; Math.round(n) >= step && unit < units.length - 1; unit++) n /= step;
  return digits(n) + units[unit];
}

export const none = '–';
export const bytes = n => scaled(Math.round(n), 1024, [' B', ' KiB', ' MiB', ' GiB', ' TiB', ' PiB', ' EiB']);
export const throughput = n => bytes(n) + '/s';
export const rate = n => scaled(n < 10 ? Math.round(n * 10) / 10 : Math.round(n), 1000, ['', 'k', 'M']);
export const latency = seconds => scaled(seconds * 1e6, 1000, [' µs', ' ms', ' s']);
export const whole = n => n.toLocaleString('en-US');
export const count = (n, one, many = one + 's') => `${whole(n)} ${n === 1 ? one : many}`;
export const sum = (list, of) => list.reduce((total, item) => total + of(item), 0);
export const capital = text => text.charAt(0).toUpperCase() + text.slice(1);

export function percent(share) {
  return share > 0 && share < 0.01 ? '<1%' : Math.floor(share * 100) + '%';
}

export function span(seconds) {
  if (seconds < 60) return Math.floor(seconds) + ' s';
  if (seconds < 3600) return Math.floor(seconds / 60) + ' min';
  if (seconds < 2 * 86400) return Math.floor(seconds / 3600) + ' h';
  return Math.floor(seconds / 86400) + ' days';
}

export const since = time => (Date.now() - Date.parse(time)) / 1000;

export function relative(time) {
  const seconds = since(time);
  if (Math.abs(seconds) < 60) return seconds > -5 ? 'just now' : 'within a minute';
  return seconds > 0 ? span(seconds) + ' ago' : 'in ' + span(-seconds);
}

const two = n => String(n).padStart(2, '0');

// These are in the browser's time zone.
export const clock = date => [date.getHours(), date.getMinutes(), date.getSeconds()].map(two).join(':');
export const day = date => [date.getFullYear(), date.getMonth() + 1, date.getDate()].map(two).join('-');
export const moment = time => `${day(new Date(time))} ${clock(new Date(time))}`;
