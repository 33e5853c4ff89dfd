"""S3's calls, on objects in memory."""
import hashlib
import re
import time
import uuid
from dataclasses import dataclass, field
from email.utils import formatdate
from urllib.parse import quote_plus, unquote
from xml.etree import ElementTree
from xml.sax.saxutils import escape

CODES = {400: "InvalidRequest", 403: "AccessDenied", 404: "NoSuchKey", 405: "MethodNotAllowed",
         412: "PreconditionFailed", 416: "InvalidRange", 500: "InternalError",
         501: "NotImplemented", 503: "SlowDown"}
KEPT_HEADERS = ("x-amz-meta-", "x-amz-server-side-encryption", "content-type")


@dataclass
class Request:
    method: str
    key: str
    query: dict
    headers: dict
    body: bytes

    @property
    def call(self):
        """Its name in S3's API."""
        copy = "x-amz-copy-source" in self.headers
        if "uploadId" in self.query:
            return {"PUT": "UploadPartCopy" if copy else "UploadPart",
                    "POST": "CompleteMultipartUpload",
                    "DELETE": "AbortMultipartUpload"}.get(self.method, "Unknown")
        if "uploads" in self.query:
            return "CreateMultipartUpload" if self.method == "POST" else "ListMultipartUploads"
        if "delete" in self.query:
            return "DeleteObjects"
        if "location" in self.query:
            return "GetBucketLocation"
        if not self.key:
            return "ListObjects" if self.method == "GET" else "HeadBucket"
        return {"GET": "GetObject", "HEAD": "HeadObject", "DELETE": "DeleteObject",
                "PUT": "CopyObject" if copy else "PutObject"}.get(self.method, "Unknown")


@dataclass
class Object:
    body: bytes
    headers: dict
    etag: str
    modified: float = field(default_factory=time.time)


def element(name, **fields):
    inner = "".join(f"<{tag}>{escape(str(value))}</{tag}>" for tag, value in fields.items())
    return f"<{name}>{inner}</{name}>"


def error(status, code=None):
    text = element("Error", Code=code or CODES.get(status, "PlannedFault"), Message="From far S3")
    return status, {"content-type": "application/xml"}, text.encode()


def texts(xml, tag):
    return [each.text for each in ElementTree.fromstring(xml).iterfind(f".//{{*}}{tag}")]


def etag_of(body):
    return f'"{hashlib.md5(body).hexdigest()}"'


def iso_time(seconds):
    return time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(seconds))


def kept_headers(request):
    return {name: value for name, value in request.headers.items() if name.startswith(KEPT_HEADERS)}


def payload(request):
    """The body, without the framing of a streamed signature."""
    if not request.headers.get("x-amz-content-sha256", "").startswith("STREAMING"):
        return request.body
    body, pieces, at = request.body, [], 0
    while size := int(body[at:(end := body.index(b"\r\n", at))].split(b";")[0], 16):
        pieces.append(body[end + 2:end + 2 + size])
        at = end + size + 4
    return b"".join(pieces)


class Bucket:
    """S3's calls, by their names. Each returns status, headers and body."""

    def __init__(self):
        self.objects, self.uploads = {}, {}

    def Unknown(self, request):
        return error(501)

    def HeadBucket(self, request):
        return 200, {}, b""

    def GetBucketLocation(self, request):
        return 200, {}, b"<LocationConstraint/>"

    def GetObject(self, request):
        if (found := self.objects.get(request.key)) is None:
            return error(404)
        if request.headers.get("if-match", "*") not in ("*", found.etag):
            return error(412)
        headers = {**found.headers, "etag": found.etag, "accept-ranges": "bytes",
                   "last-modified": formatdate(found.modified, usegmt=True)}
        if request.headers.get("if-none-match") == found.etag:
            return 304, headers, b""
        if not (span := re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("range", ""))):
            return 200, headers, found.body
        size = len(found.body)
        first, last = int(span[1]), min(int(span[2] or size), size - 1)
        if first >= size:
            return error(416)
        headers["content-range"] = f"bytes {first}-{last}/{size}"
        return 206, headers, found.body[first:last + 1]

    HeadObject = GetObject

    def PutObject(self, request):
        if request.headers.get("if-none-match") == "*" and request.key in self.objects:
            return error(412)
        body = payload(request)
        stored = self.objects[request.key] = Object(body, kept_headers(request), etag_of(body))
        return 200, {"etag": stored.etag}, b""

    def copy_source(self, request):
        """The key and the object to copy, and the reply that refuses it, if any."""
        key = unquote(request.headers["x-amz-copy-source"]).lstrip("/").partition("/")[2]
        if (source := self.objects.get(key)) is None:
            return key, None, error(404)
        is_changed = request.headers.get("x-amz-copy-source-if-match", source.etag) != source.etag
        return key, source, error(412) if is_changed else None

    def CopyObject(self, request):
        key, source, refusal = self.copy_source(request)
        replaces = request.headers.get("x-amz-metadata-directive") == "REPLACE"
        if refusal or (key == request.key and not replaces):
            return refusal or error(400)
        headers = kept_headers(request) if replaces else source.headers
        copy = self.objects[request.key] = Object(source.body, headers, etag_of(source.body))
        text = element("CopyObjectResult", ETag=copy.etag, LastModified=iso_time(copy.modified))
        return 200, {}, text.encode()

    def DeleteObject(self, request):
        self.objects.pop(request.key, None)
        return 204, {}, b""

    def DeleteObjects(self, request):
        try:
            keys = texts(request.body, "Key")
        except ElementTree.ParseError:
            return error(400, "MalformedXML")
        for key in keys:
            self.objects.pop(key, None)
        return 200, {}, b"<DeleteResult/>"

    def ListObjects(self, request):
        query = request.query
        prefix, most = query.get("prefix", ""), min(int(query.get("max-keys", 1000)), 1000)
        after = (bytes.fromhex(query.get("continuation-token", "")).decode() or
                 query.get("start-after", ""))
        keys = sorted(key for key in self.objects if key.startswith(prefix) and key > after)
        is_encoded, is_truncated = query.get("encoding-type") == "url", len(keys) > most
        text = f"<IsTruncated>{str(is_truncated).lower()}</IsTruncated>"
        if is_encoded:
            text += "<EncodingType>url</EncodingType>"
        if is_truncated:
            token = keys[most - 1].encode().hex()
            text += f"<NextContinuationToken>{token}</NextContinuationToken>"
        for key in keys[:most]:
            found = self.objects[key]
            text += element("Contents", Key=quote_plus(key, "/") if is_encoded else key,
                            Size=len(found.body), ETag=found.etag,
                            LastModified=iso_time(found.modified))
        return 200, {}, f"<ListBucketResult>{text}</ListBucketResult>".encode()

    def CreateMultipartUpload(self, request):
        id = uuid.uuid4().hex
        self.uploads[id] = dict(
            key=request.key, headers=kept_headers(request), parts={}, began=time.time())
        return 200, {}, element("InitiateMultipartUploadResult", UploadId=id).encode()

    def add_part(self, request, body):
        if (upload := self.uploads.get(request.query["uploadId"])) is None:
            return error(404, "NoSuchUpload")
        upload["parts"][request.query["partNumber"]] = body
        return 200, {"etag": etag_of(body)}, b""

    def UploadPart(self, request):
        return self.add_part(request, payload(request))

    def UploadPartCopy(self, request):
        _, source, refusal = self.copy_source(request)
        if refusal:
            return refusal
        span = re.findall(r"\d+", request.headers.get("x-amz-copy-source-range", ""))
        part = source.body[int(span[0]):int(span[1]) + 1] if span else source.body
        status, headers, body = self.add_part(request, part)
        return status, {}, body or element("CopyPartResult", ETag=headers["etag"]).encode()

    def CompleteMultipartUpload(self, request):
        if (upload := self.uploads.get(request.query["uploadId"])) is None:
            return error(404, "NoSuchUpload")
        parts = [upload["parts"].get(number) for number in texts(request.body, "PartNumber")]
        named = [etag.strip('"') for etag in texts(request.body, "ETag")]
        if None in parts or named != [etag_of(part).strip('"') for part in parts]:
            return error(400, "InvalidPart")
        etag = f'{etag_of(bytes.fromhex("".join(named)))[:-1]}-{len(parts)}"'
        self.objects[request.key] = Object(b"".join(parts), upload["headers"], etag)
        del self.uploads[request.query["uploadId"]]
        return 200, {}, element("CompleteMultipartUploadResult", ETag=etag).encode()

    def AbortMultipartUpload(self, request):
        if self.uploads.pop(request.query["uploadId"], None) is None:
            return error(404, "NoSuchUpload")
        return 204, {}, b""

    def ListMultipartUploads(self, request):
        rows = "".join(
            element("Upload", Key=upload["key"], UploadId=id, Initiated=iso_time(upload["began"]))
            for id, upload in self.uploads.items()
            if upload["key"].startswith(request.query.get("prefix", "")))
        text = f"<IsTruncated>false</IsTruncated>{rows}"
        return 200, {}, f"<ListMultipartUploadsResult>{text}</ListMultipartUploadsResult>".encode()
