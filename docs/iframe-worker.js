// Browsers start no web worker from a file on disk, so there the search runs in a hidden frame.
class IFrameWorker extends EventTarget {
  constructor(url) {
    super();
    const frame = document.createElement("iframe");
    frame.hidden = true;
    document.body.append(frame);
    this.scope = frame.contentWindow;
    const load = (source) =>
      new Promise((resolve) => {
        const script = this.scope.document.createElement("script");
        script.src = source;
        script.onload = resolve;
        this.scope.document.head.append(script);
      });
    this.scope.importScripts = (...sources) => Promise.all(sources.map(load));
    this.scope.postMessage = (data) => this.dispatchEvent(new MessageEvent("message", { data }));
    this.loaded = load(url);
  }

  postMessage(data) {
    this.loaded.then(() => this.scope.dispatchEvent(new MessageEvent("message", { data })));
  }
}

window.IFrameWorker = IFrameWorker;
if (location.protocol === "file:") window.Worker = IFrameWorker;
