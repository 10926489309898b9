// A worker that keeps time. A hidden tab's own timers slow to one a minute, and alerts cannot wait.

setInterval(() => postMessage(null), 500);
