"""The ClientApp. Its node config names the site's working folder under `store`."""

import traceback
from pathlib import Path

from flwr.app import Context, Error, Message
from flwr.clientapp import ClientApp

from glucofed.files import write_text
from glucofed.protocol.wire import Fault, decode_request, encode_sum
from glucofed_client.site import answer
from glucofed_client.store import SiteStore

app = ClientApp()


@app.query()
def reply(message: Message, context: Context) -> Message:
    store = SiteStore(Path(str(context.node_config["store"])))
    fault = Fault.BAD_REQUEST
    try:
        request, arrays = decode_request(message.content)
        model = request.model.with_arrays(arrays)
        fault = Fault.SITE_FAILED
        return Message(encode_sum(answer(request, model, store)), reply_to=message)
    except Exception:
        # Flower would pass the exception's text on to the coordinator.
        write_text(store.failure_file, traceback.format_exc())
        return Message(Error(fault.value, fault.name), reply_to=message)
