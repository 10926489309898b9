// A worker. A browser slows the timers of a hidden page to one a minute, but not a worker's.

onmessage = ({ data: waitMs }) => setTimeout(() => postMessage(null), waitMs);
